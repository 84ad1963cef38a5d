package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// pushScope is the `push` key of one rule.
type pushScope struct {
	rule    *rule
	repos   []pattern.Path
	refs    []string // full names, in which * also matches slashes
	delete  bool
	options bool
}

func compilePush(owner *rule, spec gatewayconf.Push) (scope *pushScope, err error) {
	scope = &pushScope{rule: owner, delete: spec.Delete, options: spec.Options}
	scope.repos, err = parseAll(spec.Repos, func(repo string) (pattern.Path, error) {
		return pattern.ParsePath("/" + strings.TrimSuffix(strings.Trim(repo, "/"), ".git"))
	})
	for _, ref := range spec.Refs {
		if !strings.HasPrefix(ref, "refs/") {
			ref = "refs/heads/" + ref
		}
		scope.refs = append(scope.refs, ref)
	}
	return scope, err
}

// covers requires every reading of the path to name a listed repository.
func (s *pushScope) covers(repos [][]string) bool {
	return len(s.repos) == 0 || !slices.ContainsFunc(repos, func(repo []string) bool {
		return !slices.ContainsFunc(s.repos, func(p pattern.Path) bool { return p.MatchFold(repo) })
	})
}

// PushLimit judges the commands of one git push. A nil one allows all.
type PushLimit struct{ terms []pushTerm }

// pushTerm is what one list of rules asks of a push.
type pushTerm struct {
	*pushScope
	// unlisted is set when no rule lists the repository.
	unlisted bool
}

// pushLimit returns nil unless the request is a push. The first of the entries
// whose `push` lists the repository decides.
func (j requestJudge) pushLimit(entries []entry, paths []readings) *PushLimit {
	isPush := slices.ContainsFunc(j.req.headers("Content-Type"), func(value string) bool {
		return strings.Contains(strings.ToLower(value), "x-git-receive-pack")
	})
	var repos [][]string
	for _, path := range paths {
		for _, segments := range path.all {
			repo := slices.Clone(segments)
			if last := len(repo) - 1; last >= 0 && strings.EqualFold(repo[last], "git-receive-pack") {
				repo, isPush = repo[:last], true
			}
			if last := len(repo) - 1; last >= 0 {
				repo[last] = strings.TrimSuffix(repo[last], ".git")
			}
			repos = append(repos, withoutEmpty(repo))
		}
	}
	if !isPush {
		return nil
	}
	for _, e := range entries {
		if e.push != nil && e.touches(paths) && e.push.covers(repos) {
			return &PushLimit{[]pushTerm{{pushScope: e.push}}}
		}
	}
	return &PushLimit{[]pushTerm{{pushScope: entries[0].push, unlisted: true}}}
}

func (l *PushLimit) all() []pushTerm {
	if l == nil {
		return nil
	}
	return l.terms
}

func (l *PushLimit) and(other *PushLimit) *PushLimit {
	if other == nil {
		return l
	}
	return &PushLimit{appendNew(slices.Clone(l.all()), other.terms...)}
}

// Repository refuses a push to a repository that no rule lists, or returns nil.
func (l *PushLimit) Repository() *refusal.Refusal {
	for _, term := range l.all() {
		if term.unlisted {
			return term.refuse("allows no pushes to this repository")
		}
	}
	return nil
}

// Update refuses one command of the push, or returns nil.
func (l *PushLimit) Update(ref string, deletes bool) *refusal.Refusal {
	if r := l.Repository(); r != nil {
		return r
	}
	for _, term := range l.all() {
		switch {
		case len(term.refs) == 0:
			return term.refuse("allows no pushes")
		case !pattern.AnyGlob(term.refs, ref) || strings.Contains(ref, ".."):
			return term.refuse("allows pushes only to " + strings.Join(term.refs, ", "))
		case deletes && !term.delete:
			return term.refuse("allows no deletions")
		}
	}
	return nil
}

// Options refuses a push that carries push options, or returns nil.
func (l *PushLimit) Options() *refusal.Refusal {
	for _, term := range l.all() {
		if !term.options {
			return term.refuse("allows no push options (-o), with which a server may change other refs")
		}
	}
	return nil
}

// Unreadable refuses a push whose commands could not be read.
func (l *PushLimit) Unreadable(cause error) *refusal.Refusal {
	return l.terms[0].refuse(fmt.Sprintf("limits pushes, and this one cannot be read: %v", cause))
}

func (s *pushScope) refuse(why string) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.PushNotAllowed, Rule: s.rule.name,
		Message: s.rule.withReason(s.rule.name + " " + why), Remediation: AskToChange(s.rule.name, ".push"),
	}
}
