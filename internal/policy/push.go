package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// pushScope is the `push` key of one rule.
type pushScope struct {
	rule   string
	repos  []pattern.Path
	refs   []string // full names, in which * also matches slashes
	delete bool
}

func compilePush(rule string, spec config.Push) (scope *pushScope, err error) {
	scope = &pushScope{rule: rule, delete: spec.Delete}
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

// PushLimit judges the commands of one git push.
type PushLimit struct {
	scope *pushScope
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
			return &PushLimit{scope: e.push}
		}
	}
	return &PushLimit{scope: entries[0].push, unlisted: true}
}

// Rule names the rule that holds the limit.
func (l *PushLimit) Rule() string { return l.scope.rule }

// Repository refuses a push to a repository that no rule lists, or returns nil.
func (l *PushLimit) Repository() *refusal.Refusal {
	if l.unlisted {
		return l.refuse("%s allows no pushes to this repository", l.scope.rule)
	}
	return nil
}

// Update refuses one command of the push, or returns nil.
func (l *PushLimit) Update(ref string, deletes bool) *refusal.Refusal {
	switch scope := l.scope; {
	case l.unlisted:
		return l.Repository()
	case len(scope.refs) == 0:
		return l.refuse("%s allows no pushes", scope.rule)
	case !pattern.AnyGlob(scope.refs, ref) || strings.Contains(ref, ".."):
		return l.refuse("%s allows pushes only to %s", scope.rule, strings.Join(scope.refs, ", "))
	case deletes && !scope.delete:
		return l.refuse("%s allows no deletions", scope.rule)
	}
	return nil
}

// Unreadable refuses a push whose commands could not be read.
func (l *PushLimit) Unreadable(cause error) *refusal.Refusal {
	return l.refuse("%s limits pushes, and this one cannot be read: %v", l.scope.rule, cause)
}

func (l *PushLimit) refuse(format string, args ...any) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.PushNotAllowed, Rule: l.scope.rule,
		Message: fmt.Sprintf(format, args...), Remediation: AskToChange(l.scope.rule + ".push"),
	}
}
