package gatewayconf

import (
	"fmt"
	"slices"
	"time"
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
	Default string `json:"default"`
	Rules   []Rule `json:"rules,omitempty"`
	Proxy   *Proxy `json:"proxy,omitempty"`
	Limits  Limits `json:"limits"`
	// Gates are the plugins' limits.
	Gates []Gate `json:"gates,omitempty"`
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
		e.Default = DefaultDeny
		if allow {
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
	// SlashCommands limits the commands within a request's text.
	SlashCommands *SlashCommands `yaml:"slash_commands" json:"slash_commands,omitempty"`
	// Reach says where a request tells the server to reach other hosts.
	Reach *Reach `yaml:"reach" json:"reach,omitempty"`
	// Reason is added to the rule's refusals.
	Reason string `yaml:"reason" json:"reason,omitempty"`
	// Remedy replaces the usual advice in a deny's refusals.
	Remedy string `yaml:"remedy" json:"remedy,omitempty"`
	// Plugin names the plugin that the rule came from, if any.
	Plugin string `yaml:"-" json:"plugin,omitempty"`
}

// Conditional reports whether the rule matches only some requests.
func (r Rule) Conditional() bool { return len(r.Methods)+len(r.Paths) > 0 }

// Limited reports whether the rule restricts what it allows.
func (r Rule) Limited() bool {
	return r.Push != nil || r.GraphQL != nil || r.MCP != nil || len(r.Fields) > 0 || r.SlashCommands != nil || r.Reach != nil || r.Limit != nil
}

// Push names the only git pushes that an allow rule lets through.
type Push struct {
	Repos []string `yaml:"repos" json:"repos,omitempty"` // none: any repository
	// Refs are branches, or full names that start with "refs/".
	Refs []string `yaml:"refs" json:"refs,omitempty"`
	// Created adds new branches, and those that the project's sandboxes created.
	Created bool `yaml:"created" json:"created,omitempty"`
	Delete  bool `yaml:"delete" json:"delete,omitempty"`
	// Options lets `git push -o` through, with which GitLab merges into other refs.
	Options bool `yaml:"options" json:"options,omitempty"`
}

// GraphQL lets through queries, and only the mutation fields that it names.
type GraphQL struct {
	Mutations []string `yaml:"mutations" json:"mutations,omitempty"`
	// DenyValues are what no argument of a mutation may be.
	DenyValues []string `yaml:"deny_values" json:"deny_values,omitempty"`
}

// SlashCommands lets through text in which each line that starts with /NAME has a name in Allow.
type SlashCommands struct {
	Allow []string `yaml:"allow" json:"allow,omitempty"`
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

// Proxy is an HTTP proxy that the gateway's traffic leaves through. Its password
// travels with the secrets' values, as ProxyPassword.
type Proxy struct {
	// URL holds no user name or password.
	URL      string   `yaml:"url" json:"url"`
	Username string   `yaml:"username" json:"username,omitempty"`
	Except   []string `yaml:"except" json:"except,omitempty"`
}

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

// RuleKey names a rule in errors, in `check` and in the log.
func RuleKey(index int) string { return fmt.Sprintf("egress.rules[%d]", index) }
