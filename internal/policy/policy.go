// Package policy is the one engine that decides what may leave a sandbox. It is
// pure: DNS, relayed connections, intercepted requests and `postern check` bring
// it the facts, and it does no I/O.
package policy

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
)

// Policy is a compiled configuration. It never changes, and is safe to share.
type Policy struct {
	fallback  string
	rules     []*rule // the gates', egress.rules, then one for each secret's hosts
	index     pattern.Index[entry]
	hosts     map[string]netip.Addr
	linkBlock netip.Prefix
	// approved is set if the configuration has an `ask`.
	approved *Policy
}

type rule struct {
	name    string
	order   int
	gate    int // the number, from 1, of the gatewayconf.Gate that holds the rule; else 0
	plugin  string
	reason  string
	remedy  string
	targets []pattern.Target
	allow   bool
	asks    bool
	private bool
	secret  string // set on the rule that a secret's hosts imply
	signs   bool   // whether that secret is an AWS key
	// exclusive is that secret, if its hosts take no other credential.
	exclusive *gatewayconf.Secret
	methods   []string
	paths     []pattern.Path
	// allPaths is set for `paths: ["/**"]` with no methods.
	allPaths bool
	push     *pushScope
	// content holds the obligations of `graphql`, `slash_commands`, `mcp`, `fields` and `reach`.
	content []Obligation
	quota   *Quota
}

// conditional reports whether the rule matches only some requests.
func (r *rule) conditional() bool { return len(r.methods) > 0 || len(r.paths) > 0 }

// limited reports whether the rule restricts what it allows.
func (r *rule) limited() bool { return r.readsBody() || r.quota != nil }

func (r *rule) readsBody() bool { return r.push != nil || len(r.content) > 0 }

// entry is one target of a rule.
type entry struct {
	*rule
	target *pattern.Target
}

func (e entry) scope() Scope { return Scope{*e.target, e.allow, e.methods, e.paths} }

func (e entry) matchesPort(port uint16) bool { return matchesPort(e.target, e.allow, port) }

// Destination is where traffic is going. A named host also carries its address
// once that is known, and is then judged by both.
type Destination struct {
	Host pattern.Host
	Port uint16
}

func (d Destination) String() string {
	return net.JoinHostPort(d.Host.String(), strconv.Itoa(int(d.Port)))
}

// At returns the destination with the address that is about to be dialled.
func (d Destination) At(addr netip.Addr) Destination {
	d.Host.Addr = addr
	return d
}

// compileAnswered takes a configuration that has been Answered.
func compileAnswered(cfg gatewayconf.Config) (*Policy, error) {
	p := &Policy{fallback: cfg.Egress.Default, hosts: cfg.DNS.Hosts, linkBlock: cfg.LinkBlock}
	if !slices.Contains(gatewayconf.Defaults(), p.fallback) {
		return nil, fmt.Errorf("egress.default: %q is not allow, deny, ask or none", p.fallback)
	}
	for i, gate := range cfg.Egress.Gates {
		for _, spec := range gate.Rules {
			compiled, err := compileRule("", spec)
			if err != nil {
				return nil, fmt.Errorf("the limits of the plugin %s: %w", gate.Plugin, err)
			}
			compiled.gate = i + 1
			p.add(compiled)
		}
	}
	for i, spec := range cfg.Egress.Rules {
		compiled, err := compileRule(gatewayconf.RuleKey(i), spec)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", gatewayconf.RuleKey(i), err)
		}
		p.add(compiled)
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Secrets)) {
		compiled, err := compileSecret(name, cfg.Secrets[name])
		if err != nil {
			return nil, fmt.Errorf("secrets.%s: %w", name, err)
		}
		p.add(compiled)
	}
	return p, nil
}

func (p *Policy) add(r *rule) {
	r.order = len(p.rules)
	p.rules = append(p.rules, r)
	for i, target := range r.targets {
		p.index.Add(target, entry{r, &r.targets[i]})
	}
}

// pluginPrefix starts the name of each rule of a plugin.
const pluginPrefix = "plugin "

func nameOf(plugin, ownName string) string {
	if plugin != "" {
		return pluginPrefix + plugin
	}
	return ownName
}

func compileRule(name string, spec gatewayconf.Rule) (compiled *rule, err error) {
	name = nameOf(spec.Plugin, name)
	r := &rule{name: name, plugin: spec.Plugin, reason: spec.Reason, remedy: spec.Remedy, allow: len(spec.Deny) == 0, asks: len(spec.Ask) > 0, private: spec.Private}
	if r.targets, err = parseAll(slices.Concat(spec.Allow, spec.Deny), pattern.ParseTarget); err != nil {
		return nil, err
	}
	if r.paths, err = parseAll(spec.Paths, pattern.ParsePath); err != nil {
		return nil, err
	}
	for _, method := range spec.Methods {
		r.methods = append(r.methods, strings.ToUpper(method))
	}
	r.allPaths = len(spec.Methods) == 0 && slices.Contains(spec.Paths, "/**")
	if spec.Push != nil {
		if r.push, err = compilePush(r, *spec.Push); err != nil {
			return nil, err
		}
	}
	if spec.GraphQL != nil {
		r.content = append(r.content, &GraphQLLimit{rule: r, mutations: spec.GraphQL.Mutations, denyValues: spec.GraphQL.DenyValues})
	}
	if spec.SlashCommands != nil {
		r.content = append(r.content, &CommandLimit{rule: r, allow: spec.SlashCommands.Allow})
	}
	if spec.MCP != nil {
		r.content = append(r.content, &ToolLimit{rule: r, mcp: *spec.MCP})
	}
	if len(spec.Fields) > 0 {
		r.content = append(r.content, &FieldLimit{rule: r, fields: spec.Fields})
	}
	if spec.Reach != nil {
		limit, err := compileReach(r, *spec.Reach)
		if err != nil {
			return nil, err
		}
		r.content = append(r.content, limit)
	}
	if spec.Limit != nil {
		r.quota = &Quota{Quota: *spec.Limit, Rule: name, Key: fmt.Sprint(spec.Plugin, r.targets, r.methods, spec.Paths)}
	}
	return r, nil
}

func compileSecret(name string, spec gatewayconf.Secret) (*rule, error) {
	targets, err := parseAll(spec.Hosts, pattern.ParseTarget)
	r := &rule{name: nameOf(spec.Plugin, "secret "+name), plugin: spec.Plugin, allow: true, secret: name, signs: spec.AWS != nil}
	if spec.Exclusive || spec.AWS != nil {
		r.exclusive = &spec
	}
	for _, target := range targets {
		if target.Port == 0 && !target.AnyPort && !spec.Plaintext {
			target.Port = 443
		}
		r.targets = append(r.targets, target)
	}
	return r, err
}

func parseAll[T any](texts []string, parse func(string) (T, error)) ([]T, error) {
	parsed := make([]T, len(texts))
	for i, text := range texts {
		var err error
		if parsed[i], err = parse(text); err != nil {
			return nil, err
		}
	}
	return parsed, nil
}

// matching returns the entries that cover dest, in the order of their rules.
func (p *Policy) matching(dest Destination) []entry {
	dest.Host.Addr = embeddedIPv4(dest.Host.Addr)
	entries := slices.DeleteFunc(p.index.Lookup(dest.Host), func(e entry) bool {
		return !e.matchesPort(dest.Port) || e.allow && e.target.IsLookAlike(dest.Host.Name)
	})
	slices.SortFunc(entries, func(a, b entry) int { return a.order - b.order })
	return entries
}

// FixedAddr returns the address of a name that is never looked up: one under
// dns.hosts, or localhost.
func (p *Policy) FixedAddr(name string) (netip.Addr, bool) {
	if addr, ok := p.hosts[name]; ok {
		return addr, true
	}
	if name == "localhost" || strings.HasSuffix(name, ".localhost") {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1}), true
	}
	return netip.Addr{}, false
}
