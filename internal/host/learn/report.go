package learn

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/host/configedit"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Report holds the rules that a log suggests, and what was left out of them.
type Report struct {
	Events int    `json:"events"`
	Rules  []Rule `json:"rules"`
	// Wildcards could each stand in for many names. They are not among the rules.
	Wildcards []Remark `json:"wildcards,omitempty"`
	// Covered need no rule: a secret or a plugin allows them, or a rule that must be kept.
	Covered []Remark `json:"covered,omitempty"`
	// OpenEnded are servers that were told to reach more hosts than a request named, and by what.
	OpenEnded []Remark `json:"open_ended,omitempty"`
	// Failed were allowed, and never reached.
	Failed  []Remark `json:"failed,omitempty"`
	Refused []Remark `json:"refused,omitempty"`
	// Invalid counts the events whose host is not valid, and LeftOut those past the
	// bound on destinations.
	Invalid int `json:"invalid,omitempty"`
	LeftOut int `json:"left_out,omitempty"`
}

// Rule is an entry for egress.rules.
type Rule struct {
	Allow   []string `json:"allow"`
	Methods []string `json:"methods,omitempty"`
	Private bool     `json:"private,omitempty"`
	// Why is "used", "looked_up" or "listed".
	Why string `json:"why"`
}

// Remark is a target that has no rule, and the reason.
type Remark struct {
	Target string `json:"target"`
	Why    string `json:"why"`
}

const whyUsed, whyLookedUp, whyListed = "used", "looked_up", "listed"

var headings = map[string]string{
	whyLookedUp: "Only looked up: remove what the work does not need",
	whyListed:   "Used, and allowed by your own rules: leave out if you keep those",
}

func (l *learner) finish() Report {
	r := &l.report
	r.Rules = []Rule{{Why: whyUsed}, {Why: whyUsed, Private: true}, {Why: whyLookedUp}, {Why: whyListed}, {Why: whyListed, Private: true}}
	// The best outcome of each name's connections. An allowed one allows its lookups.
	connected := map[string]outcome{}
	for dest, u := range l.uses {
		if dest.Port != 0 {
			connected[dest.Host.Name] = max(connected[dest.Host.Name], u.outcome)
		}
	}
	for _, dest := range slices.SortedFunc(maps.Keys(l.uses), byDomain) {
		u := l.uses[dest]
		if best, tried := connected[dest.Host.Name]; dest.Port == 0 && tried && (best > failed || !u.records) {
			continue
		}
		whole := strings.TrimSuffix(dest.String(), ":0")
		if u.refused != "" && (u.outcome == 0 || dest.Port != 0) {
			r.Refused = append(r.Refused, Remark{whole, string(u.refused)})
		}
		switch u.outcome {
		case failed:
			r.Failed = append(r.Failed, Remark{whole, u.why})
		case covered:
			r.Covered = append(r.Covered, Remark{whole, u.why})
		case listed, needed:
			l.allow(dest, u)
		}
	}
	r.Rules = slices.DeleteFunc(r.Rules, func(rule Rule) bool { return len(rule.Allow) == 0 })
	for i := range r.Rules {
		r.Rules[i].Allow = slices.Compact(r.Rules[i].Allow)
	}
	r.Wildcards = wildcards(r.Rules)
	return *r
}

// allow names the port unless it is a web port of a public host.
func (l *learner) allow(dest policy.Destination, u *use) {
	r, why, target := &l.report, whyUsed, dest.String()
	private := u.private || dest.Host.Name == policy.HostMachine || dest.Host.Addr.IsValid() && l.locked.Classify(dest.Host.Addr) == policy.Private
	switch {
	case dest.Port == 0:
		why, private = whyLookedUp, false
	case u.outcome == listed:
		why = whyListed
	case l.narrowed[dest] && len(u.methods) == 0:
		r.Refused = append(r.Refused, Remark{target, string(refusal.RequestNotAllowed)})
		return
	case l.narrowed[dest]:
		r.Rules = append(r.Rules, Rule{Allow: []string{target}, Methods: slices.Sorted(slices.Values(u.methods)), Private: private, Why: whyUsed})
		return
	}
	narrowedOnWeb := l.narrowed[policy.Destination{Host: dest.Host, Port: 80}] || l.narrowed[policy.Destination{Host: dest.Host, Port: 443}]
	if !private && (!narrowedOnWeb || dest.Port == 0) && slices.Contains([]uint16{0, 80, 443}, dest.Port) {
		target = target[:strings.LastIndexByte(target, ':')]
	}
	rule := &r.Rules[slices.IndexFunc(r.Rules, func(rule Rule) bool { return rule.Why == why && rule.Private == private })]
	rule.Allow = append(rule.Allow, target)
}

// byDomain keeps the names of one domain together, and a host's web ports.
func byDomain(a, b policy.Destination) int {
	rank := func(port uint16) int {
		if port == 80 || port == 443 {
			return int(port) - 1000
		}
		return int(port)
	}
	return cmp.Or(a.Host.Addr.Compare(b.Host.Addr), strings.Compare(domain(a.Host.Name), domain(b.Host.Name)),
		strings.Compare(a.Host.Name, b.Host.Name), rank(a.Port)-rank(b.Port))
}

// maxRemarks keeps each list of comments readable.
const maxRemarks = 50

// String is the report as a part of postern.yaml.
func (r Report) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "# Learnt from %d events. The agent chose these hosts: read them before you allow them.\n", r.Events)
	text.WriteString("egress:\n  default: deny\n  rules:  # below any of your own\n")
	for _, rule := range r.Rules {
		if heading := headings[rule.Why]; heading != "" {
			fmt.Fprintf(&text, "    # %s\n", heading)
		}
		text.WriteString("    - allow:\n")
		for _, target := range rule.Allow {
			fmt.Fprintf(&text, "        - %s\n", configedit.Quote(target))
		}
		if len(rule.Methods) > 0 {
			fmt.Fprintf(&text, "      methods: [%s]\n", strings.Join(rule.Methods, ", "))
		}
		if rule.Private {
			text.WriteString("      private: true\n")
		}
	}
	writeRemarks(&text, "Shorter, if one owner has every name below it", r.Wildcards)
	writeRemarks(&text, "Allowed by a secret, a plugin, or a rule that you must keep", r.Covered)
	writeRemarks(&text, "Let a server reach hosts of its choice, which needs a plugin's option or a wildcard", r.OpenEnded)
	writeRemarks(&text, "Never reached, and left out", r.Failed)
	writeRemarks(&text, "Refused, and left out", r.Refused)
	if r.Invalid > 0 {
		fmt.Fprintf(&text, "# Events that name no valid host: %d\n", r.Invalid)
	}
	if r.LeftOut > 0 {
		fmt.Fprintf(&text, "# Incomplete: %d events lie past the first %d hosts and ports\n", r.LeftOut, maxDestinations)
	}
	return text.String()
}

func writeRemarks(text *strings.Builder, heading string, remarks []Remark) {
	if len(remarks) > 0 {
		fmt.Fprintf(text, "# %s:\n", heading)
	}
	for _, remark := range remarks[:min(len(remarks), maxRemarks)] {
		fmt.Fprintf(text, "#   %s (%s)\n", remark.Target, strings.Trim(fmt.Sprintf("%+.80q", remark.Why), `"`))
	}
	if len(remarks) > maxRemarks {
		fmt.Fprintf(text, "#   and %d more, which --json lists\n", len(remarks)-maxRemarks)
	}
}
