package config

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// SecretNames returns the names under `secrets`, sorted.
func (c *Config) SecretNames() []string { return slices.Sorted(maps.Keys(c.Secrets)) }

// Value is something secret that the host finds, and the gateway knows by Name.
type Value struct {
	Name string
	// Key is where the configuration asks for it.
	Key    string
	Source Source
}

// Values returns what the secrets are made from, and gatewayconf.ProxyPassword if the proxy has a
// user name. A name may occur twice, with the same source.
func (c *Config) Values() (values []Value) {
	for _, name := range c.SecretNames() {
		key, secret := "secrets."+name, c.Secrets[name]
		if !secret.Minted() {
			values = append(values, Value{name, key, secret.From})
		}
		for _, input := range slices.Sorted(maps.Keys(secret.Inputs)) {
			values = append(values, Value{secret.Inputs[input], key + "." + input, *secret.inputSources()[input]})
		}
	}
	if proxy := c.Egress.Proxy; proxy != nil && proxy.Username != "" {
		values = append(values, Value{gatewayconf.ProxyPassword, "egress.proxy.password", proxy.Password})
	}
	return values
}

// SecretSources returns the sources of Values, by name.
func (c *Config) SecretSources() map[string]Source {
	sources := map[string]Source{}
	for _, value := range c.Values() {
		sources[value.Name] = value.Source
	}
	return sources
}

// ValueNames returns the names in SecretSources, sorted.
func (c *Config) ValueNames() []string { return slices.Sorted(maps.Keys(c.SecretSources())) }

// ValidSecretName returns an error if name cannot be that of a secret.
func ValidSecretName(name string) error {
	if name == gatewayconf.ProxyPassword {
		return nil
	}
	return checkVariable(name)
}

var placeholderText = regexp.MustCompile(`^[!-~]+$`)

func (v *validator) secrets() {
	names := v.cfg.SecretNames()
	owners := map[string]string{}
	for _, name := range names {
		key, secret := "secrets."+name, v.cfg.Secrets[name]
		if err := checkVariable(name); err != nil {
			v.fail(key, "%v", err)
			continue
		}
		if !v.has(key + ".placeholder") {
			secret.Placeholder = "postern-placeholder-" + strings.ReplaceAll(strings.ToLower(name), "_", "-")
		} else if !placeholderText.MatchString(secret.Placeholder) {
			v.fail(key+".placeholder", "expected visible ASCII with no spaces, shaped like the real key")
		}
		if other, taken := owners[secret.Placeholder]; taken {
			v.fail(key+".placeholder", "is also the placeholder of %s (%s): give each secret its own", other, v.Place("secrets."+other))
		}
		owners[secret.Placeholder] = name
		if !v.has(key+".headers") && secret.AWS == nil {
			secret.Headers = []string{"Authorization", "X-Api-Key"}
		}
		secret.Plugin = v.cfg.Origin(key + ".hosts")
		v.secretHosts(key+".hosts", secret.Hosts)
		v.source(key+".from", &secret.From)
		v.places(key, secret)
		v.kind(name, &secret)
		v.cfg.Secrets[name] = secret
	}
	v.distinctValues()
}

func (v *validator) secretHosts(key string, hosts []string) {
	if len(hosts) == 0 {
		v.fail(key, "a secret goes only to the hosts bound to it: add `hosts: [api.example.com]`")
	}
	v.each(key, hosts, func(text string) error {
		if err := pattern.CheckTarget(text); err != nil {
			return err
		}
		target, _ := pattern.ParseTarget(text) // it has been checked
		return unless(!target.Wildcard || strings.Contains(target.Name, "."),
			"%q would send the secret to anyone who registers a name under it: name the service's own domain", text)
	})
}

func (v *validator) source(key string, source *Source) {
	given := 0
	for _, name := range []string{"env", "file", "command"} {
		if v.has(key + "." + name) {
			given++
		}
	}
	switch {
	case !v.has(key):
	case given != 1:
		v.fail(key, "expected one of {env: NAME}, {file: PATH} and {command: [PROGRAM, ARG]}")
	case v.has(key + ".file"):
		source.File = v.hostPath(key+".file", source.File)
	case v.has(key+".env") && !variableName.MatchString(source.Env):
		// Not quoted: people paste the value itself here.
		v.fail(key+".env", "expected the name of a variable, such as API_KEY, with no $")
	case v.has(key+".command") && (len(source.Command) == 0 || source.Command[0] == ""):
		v.fail(key+".command", "must start with a program, as in [op, read, REFERENCE]")
	case v.has(key+".command") && v.cfg.Origin(key+".command") != "" && strings.Contains(source.Command[0], "/"):
		source.Command[0] = v.hostPath(key+".command", source.Command[0])
	}
}

var formPath = regexp.MustCompile(`^/(\.?[\w~-][\w.~-]*/?)*$`)

func (v *validator) places(key string, secret Secret) {
	v.each(key+".headers", secret.Headers, checkSecretHeader)
	named := func(name string) error { return unless(name != "", "is empty: name a parameter") }
	v.each(key+".query", secret.Query, named)
	v.each(key+".form", secret.Form, named)
	switch start := secret.FormPath; {
	case !v.has(key + ".form_path"):
	case len(secret.Form) == 0:
		v.fail(key+".form_path", "has no effect without `form`: add that, or remove this")
	case !formPath.MatchString(start):
		v.fail(key+".form_path", "got %q, expected the start of a path with no wildcard, such as /api/", start)
	}
	v.each(key+".path", secret.Path, func(prefix string) error {
		valid := strings.HasPrefix(prefix, "/") && strings.Count(prefix, gatewayconf.SecretMark) == 1 &&
			placeholderText.MatchString(prefix) && !strings.ContainsAny(prefix, "?#*")
		return unless(valid, "got %q, expected the start of a path with one %s in it, such as \"/bot%[2]s/\"", prefix, gatewayconf.SecretMark)
	})
	for name, template := range secret.Set {
		if err := checkSecretHeader(name); err != nil {
			v.fail(key+".set."+name, "%v", err)
		} else if !httpguts.ValidHeaderFieldValue(template) {
			v.fail(key+".set."+name, "holds a line break or control character: remove it")
		}
	}
	if len(secret.Headers)+len(secret.Query)+len(secret.Path)+len(secret.Form)+len(secret.Set) == 0 && secret.AWS == nil {
		v.fail(key, "names no place for the secret: add `headers`, `query`, `path`, `form` or `set`")
	}
}

func checkSecretHeader(name string) error {
	switch http.CanonicalHeaderKey(name) {
	case "Host", "Content-Length", "Transfer-Encoding", "Connection", "Upgrade", "Te", "Trailer", "Keep-Alive",
		"Proxy-Connection", "Proxy-Authorization":
		return fmt.Errorf("%s controls the connection and cannot carry a secret: name a header such as Authorization", name)
	}
	return unless(httpguts.ValidHeaderFieldName(name), "%q is not a header's name, such as X-Api-Key", name)
}
