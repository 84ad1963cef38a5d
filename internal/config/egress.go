package config

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"github.com/postern-sandbox/postern/internal/pattern"
)

// The values of egress.default.
const (
	DefaultAllow = "allow"
	DefaultDeny  = "deny"
	DefaultAsk   = "ask"
	DefaultNone  = "none"
)

// DefaultAskTimeout is that of egress.limits.ask.
const DefaultAskTimeout = 5 * time.Minute

// Defaults lists the values of egress.default.
func Defaults() []string { return []string{DefaultAllow, DefaultDeny, DefaultAsk, DefaultNone} }

// Egress is the policy for traffic that leaves the sandbox.
type Egress struct {
	Default string `yaml:"default" json:"default"`
	Rules   []Rule `yaml:"rules" json:"rules,omitempty"`
	Proxy   *Proxy `yaml:"proxy" json:"proxy,omitempty"`
	Limits  Limits `yaml:"limits" json:"limits"`
	// Gates are the plugins' limits.
	Gates []Gate `yaml:"-" json:"gates,omitempty"`
}

// OwnRules returns the rules that postern.yaml itself holds. The plugins' follow them.
func (e Egress) OwnRules() []Rule {
	own := 0
	for own < len(e.Rules) && e.Rules[own].Plugin == "" {
		own++
	}
	return e.Rules[:own]
}

// Answered returns e with every `ask` as an allow, or else as a deny. The rules keep their Ask too.
func (e Egress) Answered(allow bool) Egress {
	if e.Default == DefaultAsk {
		if e.Default = DefaultDeny; allow {
			e.Default = DefaultAllow
		}
	}
	e.Rules = slices.Clone(e.Rules)
	for i, rule := range e.Rules {
		if len(rule.Ask) > 0 && allow {
			e.Rules[i].Allow = rule.Ask
		} else if len(rule.Ask) > 0 {
			e.Rules[i] = Rule{Deny: rule.Ask, Ask: rule.Ask, Methods: rule.Methods, Paths: rule.Paths, Reason: rule.Reason, Plugin: rule.Plugin}
		}
	}
	return e
}

// Gate is one `limits` list of a plugin. Traffic must pass it as well as the rules:
// its first match decides, and to match nothing is to pass. It allows nothing by itself.
type Gate struct {
	Plugin string `json:"plugin"`
	Rules  []Rule `json:"rules"`
}

// Rule allows, denies or asks about targets. Exactly one of Allow, Deny and Ask is set.
type Rule struct {
	Allow   []string `yaml:"allow" json:"allow,omitempty"`
	Deny    []string `yaml:"deny" json:"deny,omitempty"`
	Ask     []string `yaml:"ask" json:"ask,omitempty"`
	Private bool     `yaml:"private" json:"private,omitempty"`
	Methods []string `yaml:"methods" json:"methods,omitempty"`
	Paths   []string `yaml:"paths" json:"paths,omitempty"`
	Push    *Push    `yaml:"push" json:"push,omitempty"`
	GraphQL *GraphQL `yaml:"graphql" json:"graphql,omitempty"`
	MCP     *MCP     `yaml:"mcp" json:"mcp,omitempty"`
	// Fields holds the only values of each of these, which a request must give.
	Fields map[string][]string `yaml:"fields" json:"fields,omitempty"`
	Limit  *Quota              `yaml:"limit" json:"limit,omitempty"`
	// Reason is added to the rule's refusals.
	Reason string `yaml:"reason" json:"reason,omitempty"`
	// Plugin names the plugin that the rule came from, if any.
	Plugin string `yaml:"-" json:"plugin,omitempty"`
}

// Conditional reports whether the rule matches only some requests.
func (r Rule) Conditional() bool { return len(r.Methods)+len(r.Paths) > 0 }

// Limited reports whether the rule restricts what it allows.
func (r Rule) Limited() bool {
	return r.Push != nil || r.GraphQL != nil || r.MCP != nil || len(r.Fields) > 0 || r.Limit != nil
}

// Push names the only git pushes that an allow rule lets through.
type Push struct {
	Repos []string `yaml:"repos" json:"repos,omitempty"` // none: any repository
	// Refs are branches, or full names that start with "refs/".
	Refs   []string `yaml:"refs" json:"refs,omitempty"`
	Delete bool     `yaml:"delete" json:"delete,omitempty"`
	// Options lets `git push -o` through, with which GitLab merges into other refs.
	Options bool `yaml:"options" json:"options,omitempty"`
}

// GraphQL lets through queries, and only the mutation fields that it names.
type GraphQL struct {
	Mutations []string `yaml:"mutations" json:"mutations,omitempty"`
}

// MCP lets through calls of the tools that match Tools, if any, and not DenyTools.
type MCP struct {
	Tools     []string `yaml:"tools" json:"tools,omitempty"`
	DenyTools []string `yaml:"deny_tools" json:"deny_tools,omitempty"`
}

// Quota caps the traffic of one allow rule. Zero is no cap.
type Quota struct {
	RequestsPerMinute int   `yaml:"requests_per_minute" json:"requests_per_minute,omitempty"`
	UploadPerRequest  Bytes `yaml:"upload_per_request" json:"upload_per_request,omitempty"`
	UploadTotal       Bytes `yaml:"upload_total" json:"upload_total,omitempty"`
}

// Proxy is an HTTP proxy that the gateway's traffic leaves through.
type Proxy struct {
	// URL holds no user name or password once the file is loaded.
	URL      string   `yaml:"url" json:"url"`
	Username string   `yaml:"username" json:"username,omitempty"`
	Password Source   `yaml:"password" json:"-"`
	Except   []string `yaml:"except" json:"except,omitempty"`
	// InlinePassword is one that was written in the URL.
	InlinePassword string `yaml:"-" json:"-"`
}

// Shorthand lets a proxy be written as its URL alone.
func (p *Proxy) Shorthand() any { return &p.URL }

// ProxyPassword is the name of the proxy's password among the secrets' values.
const ProxyPassword = "POSTERN_PROXY_PASSWORD"

// Limits bounds what the agent can make the gateway hold or do.
type Limits struct {
	Connections  int           `yaml:"connections" json:"connections"`
	DNSPerSecond int           `yaml:"dns_per_second" json:"dns_per_second"`
	HeaderSize   Bytes         `yaml:"header_size" json:"header_size"`
	Handshake    time.Duration `yaml:"handshake" json:"handshake"`
	// Ask is how long traffic waits for approval. Zero is DefaultAskTimeout.
	Ask time.Duration `yaml:"ask" json:"ask,omitempty"`
}

func (v *validator) egress(egress *Egress) {
	switch egress.Default {
	case DefaultAllow, DefaultDeny, DefaultAsk, DefaultNone:
	default:
		v.fail("egress.default", "%q is not a default: write allow, deny, ask or none", egress.Default)
	}
	for i := range egress.Rules {
		v.rule(RuleKey(i), &egress.Rules[i])
		v.pluginRule(RuleKey(i), &egress.Rules[i])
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

// RuleKey names a rule in errors, in `check` and in the log.
func RuleKey(index int) string { return fmt.Sprintf("egress.rules[%d]", index) }

const maxReason = 400

var graphQLField = regexp.MustCompile(`^[_A-Za-z*][_0-9A-Za-z*]*$`)

func (v *validator) rule(key string, rule *Rule) {
	if kinds := slices.DeleteFunc([]string{".allow", ".deny", ".ask"}, func(kind string) bool { return !v.has(key + kind) }); len(kinds) != 1 {
		v.fail(key, "a rule needs either `allow` or `deny` or `ask`, as in `- allow: [example.com]`")
	}
	v.notEmpty(key, map[string][]string{"allow": rule.Allow, "deny": rule.Deny, "ask": rule.Ask, "methods": rule.Methods, "paths": rule.Paths})
	v.each(key+".allow", rule.Allow, checkTarget)
	v.each(key+".deny", rule.Deny, checkTarget)
	v.each(key+".ask", rule.Ask, checkTarget)
	v.each(key+".paths", rule.Paths, checkPath)
	v.each(key+".methods", rule.Methods, func(method string) error {
		return unless(httpguts.ValidHeaderFieldName(method) && method != "*", "%q is not an HTTP method such as GET or DELETE", method)
	})
	for _, name := range []string{"private", "push", "graphql", "mcp", "fields", "limit"} {
		if len(rule.Deny) > 0 && v.has(key+"."+name) {
			v.fail(key+"."+name, "belongs on an allow rule, where it says what may pass")
		}
	}
	if len(rule.Reason) > maxReason || strings.ContainsFunc(rule.Reason, unicode.IsControl) {
		v.fail(key+".reason", "expected one line of at most %d bytes", maxReason)
	}
	if rule.Push != nil {
		v.push(key+".push", rule.Push)
	}
	if rule.GraphQL != nil {
		v.each(key+".graphql.mutations", rule.GraphQL.Mutations, func(field string) error {
			return unless(graphQLField.MatchString(field), "%q is not a field name such as addComment", field)
		})
	}
	if rule.MCP != nil && len(rule.MCP.Tools)+len(rule.MCP.DenyTools) == 0 {
		v.fail(key+".mcp", "limits nothing: list `tools` or `deny_tools`")
	} else if rule.MCP != nil {
		v.notEmpty(key+".mcp", map[string][]string{"tools": rule.MCP.Tools})
	}
	v.notEmpty(key+".fields", rule.Fields)
	if rule.Limit != nil {
		v.quota(key+".limit", *rule.Limit)
	}
}

func (v *validator) push(key string, push *Push) {
	if v.has(key+".repos") && len(push.Repos) == 0 {
		v.fail(key+".repos", "is empty: list a repository such as acme/shop, or remove the key to mean any")
	}
	v.each(key+".repos", push.Repos, func(repo string) error { return checkPath("/" + strings.TrimPrefix(repo, "/")) })
	v.each(key+".refs", push.Refs, func(ref string) error {
		valid := ref != "" && !strings.ContainsAny(ref, " ~^:?[\\") && !strings.Contains(ref, "..") && !strings.HasPrefix(ref, "/")
		return unless(valid, "%q is not a branch such as agent/* or a ref such as refs/tags/v*", ref)
	})
}

func (v *validator) quota(key string, quota Quota) {
	if quota == (Quota{}) {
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
		v.fail(key+".password", "needs `username` beside it")
	}
	proxy.URL = parsed.Scheme + "://" + parsed.Host
	v.source(key+".password", &proxy.Password)
	v.each(key+".except", proxy.Except, checkTarget)
}

func checkTarget(text string) error {
	_, err := pattern.ParseTarget(text)
	return err
}

func checkPath(text string) error {
	_, err := pattern.ParsePath(text)
	return err
}
