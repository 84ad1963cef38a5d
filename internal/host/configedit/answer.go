package configedit

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/termtext"
)

var errNoRule = errors.New("no rule can name just this request: answer with --once or --until-restart")

// Answer returns raw, the content of file, with a rule that allows or denies exactly
// subject, which the rule ruleName asked about. The agent chose the subject, so no wildcard in it may take effect.
func Answer(raw []byte, file string, subject policy.Subject, ruleName string, allow, private bool) (*Result, error) {
	target, err := pattern.ParseTarget(subject.Target())
	if err != nil || target.Wildcard || strings.ContainsAny(subject.Method+subject.Path, "* ") || strings.Contains(strings.ToUpper(subject.Path), "%2A") {
		return nil, errNoRule
	}
	switch {
	case subject.Method == "" && allow:
		return Allow(raw, file, []pattern.Target{target}, private)
	case subject.Method == "":
		return Deny(raw, file, []pattern.Target{target})
	}
	r, err := open(raw, file)
	if err != nil {
		return nil, err
	}
	own, at := r.Config.Egress.OwnRules(), 0
	rule := config.Rule{Deny: []string{target.String()}, Methods: []string{subject.Method}, Paths: []string{pattern.EscapePath(subject.Path)}}
	if allow {
		for at < len(own) && gatewayconf.RuleKey(at) != ruleName {
			at++
		}
		if at < len(own) {
			if len(own[at].Ask) == 0 || !slices.ContainsFunc(reaches(own[at]), reach{target, true}.overlaps) {
				return nil, fmt.Errorf("%s is no longer the rule that asked: run `postern reload`", r.place(ruleName))
			}
			err, rule.Private = r.keepsLimits(at), own[at].Private
		}
		rule.Allow, rule.Deny, rule.Private = rule.Deny, nil, rule.Private || private
	}
	if err != nil {
		return nil, err
	}
	if pattern.CheckPath(rule.Paths[0]) != nil || !slices.Contains(pattern.Methods, subject.Method) {
		return nil, errNoRule
	}
	if err := r.add(rule, at); err != nil {
		return nil, err
	}
	r.note("Added %s for %s", r.place(gatewayconf.RuleKey(at)), termtext.Escape(subject.String()))
	if err := r.settle(); err != nil {
		return nil, err
	}
	return r, nil
}

// keepsLimits fails if a plain allow ahead of the ask rule at this index would lift that rule's limits.
func (r *Result) keepsLimits(at int) error {
	if r.Config.Egress.Rules[at].Limited() {
		return fmt.Errorf("%s has limits, which an allow ahead of it would lift: answer with --until-restart, or edit the rule", r.place(gatewayconf.RuleKey(at)))
	}
	return nil
}
