package config

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// Egress is the policy for traffic that leaves the sandbox.
type Egress struct {
	Default string             `yaml:"default"`
	Rules   []Rule             `yaml:"rules"`
	Proxy   *Proxy             `yaml:"proxy"`
	Limits  gatewayconf.Limits `yaml:"limits"`
	// Gates are the plugins' limits.
	Gates []gatewayconf.Gate `yaml:"-"`
}

// Rule is an entry of egress.rules. The gateway is sent it as it was written.
type Rule = gatewayconf.Rule

// OwnRules returns the rules that postern.yaml itself holds. The plugins' follow them.
func (e Egress) OwnRules() []Rule { return e.ForGateway().OwnRules() }

// Proxy is an HTTP proxy that the gateway's traffic leaves through.
type Proxy struct {
	gatewayconf.Proxy
	Password Source `yaml:"password"`
	// InlinePassword is one that was written in the URL, from which loading removes it.
	InlinePassword string `yaml:"-"`
}

// Shorthand lets a proxy be written as its URL alone.
func (p *Proxy) Shorthand() any { return &p.URL }

func (v *validator) egress(egress *Egress) {
	switch egress.Default {
	case gatewayconf.DefaultAllow, gatewayconf.DefaultDeny, gatewayconf.DefaultAsk, gatewayconf.DefaultNone:
	default:
		v.fail("egress.default", "%q is not a default: write allow, deny, ask or none", egress.Default)
	}
	for i := range egress.Rules {
		v.rule(gatewayconf.RuleKey(i), &egress.Rules[i])
		v.pluginRule(gatewayconf.RuleKey(i), &egress.Rules[i])
	}
	if egress.Proxy != nil {
		v.proxy(egress.Proxy)
	}
	limits := egress.Limits
	within(v, "egress.limits.connections", limits.Connections, 1, 1_000_000)
	within(v, "egress.limits.dns_per_second", limits.DNSPerSecond, 1, 1_000_000)
	within(v, "egress.limits.header_size", limits.HeaderSize, 1<<10, 16<<20)
	within(v, "egress.limits.handshake", limits.Handshake, 100*time.Millisecond, 10*time.Minute)
	within(v, "egress.limits.ask", limits.Ask, 100*time.Millisecond, 24*time.Hour)
}

const maxReason = 400

var (
	graphQLField = regexp.MustCompile(`^[_A-Za-z*][_0-9A-Za-z*]*$`)
	plainName    = regexp.MustCompile(`^[\w-]+$`)
)

func (v *validator) rule(key string, rule *Rule) {
	if kinds := slices.DeleteFunc([]string{".allow", ".deny", ".ask"}, func(kind string) bool { return !v.has(key + kind) }); len(kinds) != 1 {
		v.fail(key, "a rule needs either `allow` or `deny` or `ask`, as in `- allow: [example.com]`")
	}
	v.notEmpty(key, map[string][]string{"allow": rule.Allow, "deny": rule.Deny, "ask": rule.Ask, "methods": rule.Methods, "paths": rule.Paths})
	v.each(key+".allow", rule.Allow, checkTarget)
	v.each(key+".deny", rule.Deny, checkTarget)
	v.each(key+".ask", rule.Ask, checkTarget)
	v.each(key+".paths", rule.Paths, checkPath)
	v.each(key+".methods", rule.Methods, checkMethod)
	for _, name := range []string{"private", "push", "graphql", "mcp", "fields", "slash_commands", "reach", "limit"} {
		if len(rule.Deny) > 0 && v.has(key+"."+name) {
			v.fail(key+"."+name, "belongs on an allow rule, where it says what may pass")
		}
	}
	v.oneLine(key+".reason", rule.Reason)
	v.oneLine(key+".remedy", rule.Remedy)
	if rule.Remedy != "" && len(rule.Deny) == 0 {
		v.fail(key+".remedy", "belongs on a deny rule")
	}
	if rule.Push != nil {
		v.push(key+".push", rule.Push)
	}
	if rule.GraphQL != nil {
		v.each(key+".graphql.mutations", rule.GraphQL.Mutations, func(field string) error {
			return unless(graphQLField.MatchString(field), "%q is not a field name such as addComment", field)
		})
		v.each(key+".graphql.deny_values", rule.GraphQL.DenyValues, func(value string) error {
			return unless(plainName.MatchString(value), "%q is not one word such as APPROVE", value)
		})
	}
	if rule.SlashCommands != nil {
		v.each(key+".slash_commands.allow", rule.SlashCommands.Allow, func(name string) error {
			return unless(plainName.MatchString(name), "%q is not a command's name without its slash, such as label", name)
		})
	}
	if rule.MCP != nil && len(rule.MCP.Tools)+len(rule.MCP.DenyTools) == 0 {
		v.fail(key+".mcp", "limits nothing: list `tools` or `deny_tools`")
	} else if rule.MCP != nil {
		v.notEmpty(key+".mcp", map[string][]string{"tools": rule.MCP.Tools})
	}
	v.notEmpty(key+".fields", rule.Fields)
	if rule.Reach != nil {
		v.reach(key+".reach", rule.Reach)
	}
	if rule.Limit != nil {
		v.quota(key+".limit", *rule.Limit)
	}
}

func (v *validator) oneLine(key, text string) {
	if len(text) > maxReason || strings.ContainsFunc(text, unicode.IsControl) {
		v.fail(key, "expected one line of at most %d bytes", maxReason)
	}
}

func (v *validator) push(key string, push *gatewayconf.Push) {
	if v.has(key+".repos") && len(push.Repos) == 0 {
		v.fail(key+".repos", "is empty: list a repository such as acme/shop, or remove the key to mean any")
	}
	v.each(key+".repos", push.Repos, func(repo string) error { return checkPath("/" + strings.TrimPrefix(repo, "/")) })
	v.each(key+".refs", push.Refs, func(ref string) error {
		valid := ref != "" && !strings.ContainsAny(ref, " ~^:?[\\") && !strings.Contains(ref, "..") && !strings.HasPrefix(ref, "/")
		return unless(valid, "%q is not a branch such as agent/* or a ref such as refs/tags/v*", ref)
	})
}

func (v *validator) quota(key string, quota gatewayconf.Quota) {
	if quota == (gatewayconf.Quota{}) {
		v.fail(key, "caps nothing: set requests_per_minute, upload_per_request or upload_total above 0")
	}
	for name, value := range map[string]int64{
		"requests_per_minute": int64(quota.RequestsPerMinute),
		"upload_per_request":  int64(quota.UploadPerRequest),
		"upload_total":        int64(quota.UploadTotal),
	} {
		if v.has(key+"."+name) && value <= 0 {
			v.fail(key+"."+name, "must be above 0; remove the key for no cap")
		}
	}
}

// proxy never quotes the URL, which may hold a password.
func (v *validator) proxy(proxy *Proxy) {
	const key = "egress.proxy"
	parsed, err := url.Parse(proxy.URL)
	if err == nil {
		_, _, err = pattern.ParseAuthority(parsed.Host)
	}
	if err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || strings.Trim(parsed.RequestURI(), "/") != "" {
		v.fail(key, "expected a URL such as http://proxy.example.com:3128, with special characters in a password percent-encoded")
		return
	}
	if parsed.User != nil {
		if proxy.Username != "" || v.has(key+".password") {
			v.fail(key, "has credentials both in the URL and under `username` or `password`: keep the keys")
		}
		proxy.Username = parsed.User.Username()
		proxy.InlinePassword, _ = parsed.User.Password()
	}
	if v.has(key+".password") && proxy.Username == "" {
		v.fail(key+".password", "needs `username` too")
	}
	proxy.URL = parsed.Scheme + "://" + parsed.Host
	v.source(key+".password", &proxy.Password)
	v.each(key+".except", proxy.Except, checkTarget)
}

func checkTarget(text string) error {
	_, err := pattern.ParseTarget(text)
	return err
}

func checkMethod(method string) error {
	return unless(httpguts.ValidHeaderFieldName(method) && method != "*", "%q is not an HTTP method such as GET or DELETE", method)
}

func checkPath(text string) error {
	_, err := pattern.ParsePath(text)
	return err
}
