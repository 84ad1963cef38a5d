package config

import (
	"cmp"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// OAuth has the gateway get a secret's value from an OAuth 2 server.
type OAuth struct {
	gatewayconf.OAuth
	ClientSecret Source `yaml:"client_secret"`
	RefreshToken Source `yaml:"refresh_token"`
}

// GitHubApp has the gateway get a secret's value as an app's installation token.
type GitHubApp struct {
	gatewayconf.GitHubApp
	PrivateKey Source `yaml:"private_key"`
}

// AWS has the gateway sign requests anew. The secret's own value is the access key's ID.
type AWS struct {
	gatewayconf.AWS
	SecretAccessKey Source `yaml:"secret_access_key"`
	SessionToken    Source `yaml:"session_token"`
}

// Minted reports whether the gateway obtains the value itself.
func (s Secret) Minted() bool { return s.ForGateway().Minted() }

// inputSources returns the sources that the secret's kind may have, by their keys.
func (s Secret) inputSources() map[string]*Source {
	switch {
	case s.OAuth != nil:
		return map[string]*Source{gatewayconf.ClientSecret: &s.OAuth.ClientSecret, gatewayconf.RefreshToken: &s.OAuth.RefreshToken}
	case s.GitHubApp != nil:
		return map[string]*Source{gatewayconf.PrivateKey: &s.GitHubApp.PrivateKey}
	case s.AWS != nil:
		return map[string]*Source{gatewayconf.SecretAccessKey: &s.AWS.SecretAccessKey, gatewayconf.SessionToken: &s.AWS.SessionToken}
	}
	return nil
}

// kind checks a secret's `oauth`, `github_app` or `aws` section, and names its inputs.
func (v *validator) kind(name string, secret *Secret) {
	key := "secrets." + name
	switch {
	case secret.OAuth != nil:
		v.excludes(key, "oauth", "from", "github_app", "aws")
		v.oauth(key+".oauth", secret.OAuth)
	case secret.GitHubApp != nil:
		v.excludes(key, "github_app", "from", "aws")
		v.gitHubApp(key+".github_app", secret.GitHubApp)
	case secret.AWS != nil:
		v.excludes(key, "aws", "headers", "query", "path", "form", "set", "exclusive")
		v.aws(key+".aws", secret.AWS)
	}
	for input, source := range secret.inputSources() {
		if !v.has(key + "." + input) {
			continue
		}
		v.source(key+"."+input, source)
		if secret.Inputs == nil {
			secret.Inputs = map[string]string{}
		}
		_, last, _ := strings.Cut(input, ".")
		secret.Inputs[input] = cmp.Or(source.Env, name+"_"+strings.ToUpper(last))
	}
}

func (v *validator) excludes(key, kind string, others ...string) {
	for _, other := range others {
		if v.has(key + "." + other) {
			v.fail(key+"."+other, "cannot be used together with `%s` (%s): keep one", kind, v.Place(key+"."+kind))
		}
	}
}

// distinctValues refuses two sources for one name, and a name that a minted token has.
func (v *validator) distinctValues() {
	first := map[string]Value{}
	for _, value := range v.cfg.Values() {
		if value.Source.File == "" && len(value.Source.Command) == 0 {
			value.Source.Env = cmp.Or(value.Source.Env, value.Name)
		}
		if other, seen := first[value.Name]; seen && !reflect.DeepEqual(other.Source, value.Source) || v.cfg.Secrets[value.Name].Minted() {
			v.fail(value.Key, "would be called %s, but another value has that name: rename the variable or the secret", value.Name)
		}
		first[value.Name] = value
	}
}

func (v *validator) https(key, text string) {
	if _, err := pattern.ParseHTTPS(text); err != nil && v.has(key) {
		v.fail(key, "%v", err)
	}
}

var scopeText = regexp.MustCompile(`^[!#-\[\]-~]+$`)

func (v *validator) oauth(key string, o *OAuth) {
	v.https(key+".server", o.Server)
	v.https(key+".token_url", o.TokenURL)
	v.https(key+".authorization_url", o.AuthorizationURL)
	v.each(key+".scopes", o.Scopes, func(scope string) error {
		return unless(scopeText.MatchString(scope), "%q is not one scope: list each on its own", scope)
	})
	if v.has(key+".token_dir") && !filepath.IsLocal(o.TokenDir) {
		v.fail(key+".token_dir", "%q would leave the gateway's store of tokens: give a relative path such as work/mcp", o.TokenDir)
	}
	switch hasSecret := v.has(key + ".client_secret"); {
	case o.Server != "":
		v.excludes(key, "server", "token_url", "authorization_url", "refresh_token", "resource")
		if hasSecret && o.ClientID == "" {
			v.fail(key+".client_secret", "needs `client_id` too")
		}
	case o.TokenURL == "" || o.ClientID == "":
		v.fail(key, "needs `token_url` and `client_id`, or an MCP `server`")
	case !hasSecret && !v.has(key+".refresh_token") && o.AuthorizationURL == "":
		v.fail(key, "does not say how to get a token: add `refresh_token`, `authorization_url` for `postern login`, or `client_secret` for client credentials")
	}
}

var (
	appID         = regexp.MustCompile(`^[\w.]+$`)
	appRepo       = regexp.MustCompile(`^[\w-]+/[\w.-]+$`)
	appPermission = regexp.MustCompile(`^[a-z_]+:(read|write|admin)$`)
	awsWord       = regexp.MustCompile(`^[a-z0-9*-]+$`)
	awsHost       = regexp.MustCompile(`^[a-z0-9*][a-z0-9*._-]*$`)
	awsCall       = regexp.MustCompile(`^[a-z0-9-]+:[A-Za-z0-9*]+$`)
)

func (v *validator) gitHubApp(key string, app *GitHubApp) {
	if !appID.MatchString(app.AppID) || !v.has(key+".private_key") {
		v.fail(key, "needs `app_id`, the app's ID or client ID, and `private_key`, as in {file: app.pem}")
	}
	if app.Installation < 0 {
		v.fail(key+".installation", "expected the number at the end of the installation's URL")
	}
	v.https(key+".api_url", app.APIURL)
	app.APIURL = strings.TrimSuffix(cmp.Or(app.APIURL, "https://api.github.com"), "/")
	v.each(key+".repos", app.Repos, func(repo string) error {
		owner, _, _ := strings.Cut(app.Repos[0], "/")
		return unless(appRepo.MatchString(repo) && strings.HasPrefix(strings.ToLower(repo), strings.ToLower(owner)+"/"),
			"got %q, expected OWNER/NAME, with one owner for all: a token belongs to one installation", repo)
	})
	v.each(key+".permissions", app.Permissions, func(permission string) error {
		return unless(appPermission.MatchString(permission), "got %q, expected a permission and its level, such as contents:read", permission)
	})
	v.notEmpty(key, map[string][]string{"repos": app.Repos, "permissions": app.Permissions})
}

func (v *validator) aws(key string, aws *AWS) {
	if !v.has(key + ".secret_access_key") {
		v.fail(key, "needs `secret_access_key`, as in {env: AWS_SECRET_ACCESS_KEY}")
	}
	word := func(text string) error {
		return unless(awsWord.MatchString(text), "got %q, expected a name such as s3 or eu-west-1", text)
	}
	v.each(key+".services", aws.Services, word)
	v.each(key+".regions", aws.Regions, word)
	v.each(key+".allow_calls", aws.AllowCalls, func(call string) error {
		return unless(awsCall.MatchString(call), "got %q, expected a service and an operation, such as ecr:GetAuthorizationToken", call)
	})
	v.each(key+".allow_foreign", aws.AllowForeign, func(host string) error {
		return unless(awsHost.MatchString(host), "got %q, expected a host's name in lower case, such as shop.s3.amazonaws.com, or \"*\" for all", host)
	})
	v.notEmpty(key, map[string][]string{"services": aws.Services, "regions": aws.Regions})
}

// notEmpty refuses an empty list under key. It would be read as absent, and so as no limit at all.
func (v *validator) notEmpty(key string, lists map[string][]string) {
	for _, name := range slices.Sorted(maps.Keys(lists)) {
		if v.has(key+"."+name) && len(lists[name]) == 0 {
			v.fail(key+"."+name, "is empty: list at least one entry, or remove the key")
		}
	}
}
