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
	created bool
	delete  bool
	options bool
}

func compilePush(owner *rule, spec gatewayconf.Push) (scope *pushScope, err error) {
	scope = &pushScope{rule: owner, created: spec.Created, delete: spec.Delete, options: spec.Options}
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

// covers reports whether every reading of the path names a listed repository.
func (s *pushScope) covers(repos [][]string) bool {
	return len(s.repos) == 0 || !slices.ContainsFunc(repos, func(repo []string) bool {
		return !slices.ContainsFunc(s.repos, func(p pattern.Path) bool { return p.MatchFold(repo) })
	})
}

// PushLimit is the obligation to check the commands of a git push.
type PushLimit struct {
	scope *pushScope
	// unlisted is set when no rule lists the repository.
	unlisted bool
	// repo is set under `created`, if the request can mean only one repository.
	repo string
}

// Kind implements Obligation.
func (PushLimit) Kind() string { return "push" }

// Terms implements Obligation.
func (l PushLimit) Terms() string {
	return fmt.Sprint(l.unlisted, l.scope.refs, l.scope.created, l.scope.delete, l.scope.options)
}

func (l PushLimit) String() string { return "the pushed refs must pass " + l.scope.rule.name }

// pushLimit returns the limit of the first entry whose `push` lists the repository.
func (j requestJudge) pushLimit(entries []entry, paths []readings) (_ PushLimit, isPush bool) {
	isPush = slices.ContainsFunc(j.req.headers("Content-Type"), func(value string) bool {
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
		return PushLimit{}, false
	}
	for _, e := range entries {
		if e.push != nil && e.touches(paths) && e.push.covers(repos) {
			limit := PushLimit{scope: e.push}
			if e.push.created {
				limit.repo = j.req.repository(repos)
			}
			return limit, true
		}
	}
	return PushLimit{scope: entries[0].push, unlisted: true}, true
}

// PushService ends the path of a push.
const PushService = "/git-receive-pack"

// repository names the repository of a push alike for each way to spell it, or returns ""
// if servers might disagree on it. repos are the readings of its path.
func (r Request) repository(repos [][]string) string {
	if len(repos) != 1 || !strings.HasSuffix(r.Target, PushService) || r.Target != r.path() {
		return ""
	}
	return r.String() + "/" + strings.ToLower(strings.Join(repos[0], "/"))
}

// Remembered returns the name under which the branches that this push creates are
// remembered, or "" if they are not.
func (l PushLimit) Remembered() string { return l.repo }

// Repository refuses a push to a repository that no rule lists, or returns nil.
func (l PushLimit) Repository() *refusal.Refusal {
	if l.unlisted {
		return l.refuse("allows no pushes to this repository")
	}
	return nil
}

// Update refuses one command of the push, or returns nil. What it lets through must also
// pass NeedsOwnership.
func (l PushLimit) Update(ref string, deletes bool) *refusal.Refusal {
	mayBeOwn := l.repo != "" && strings.HasPrefix(ref, "refs/heads/")
	switch {
	case l.unlisted:
		return l.Repository()
	case len(l.scope.refs) == 0 && !l.scope.created:
		return l.refuse("allows no pushes")
	case l.NeedsOwnership(ref) && !mayBeOwn || strings.Contains(ref, ".."):
		return l.refuse(l.scope.allowsOnly())
	case deletes && !l.scope.delete:
		return l.refuse("allows no deletions")
	}
	return nil
}

// NeedsOwnership reports whether ref may change only if it is new, or the project's sandboxes created it.
func (l PushLimit) NeedsOwnership(ref string) bool { return !pattern.AnyGlob(l.scope.refs, ref) }

// NotOwned refuses a branch that needs ownership, and lacks it for the given cause.
func (l PushLimit) NotOwned(cause error) *refusal.Refusal {
	return l.refuse(fmt.Sprintf("%s, and %v", l.scope.allowsOnly(), cause))
}

func (s *pushScope) allowsOnly() string {
	refs := slices.Clone(s.refs)
	if s.created {
		refs = append(refs, "new branches and those that this project's sandboxes created")
	}
	return "allows pushes only to " + strings.Join(refs, ", ")
}

// Options refuses a push that carries push options, or returns nil.
func (l PushLimit) Options() *refusal.Refusal {
	if !l.scope.options {
		return l.refuse("allows no push options (-o), with which a server may change other refs")
	}
	return nil
}

// Unreadable refuses a push whose commands could not be read.
func (l PushLimit) Unreadable(cause error) *refusal.Refusal {
	return l.refuse(fmt.Sprintf("limits pushes, and this one cannot be read: %v", cause))
}

func (l PushLimit) refuse(why string) *refusal.Refusal {
	return l.scope.rule.refuse(refusal.PushNotAllowed, l.Kind(), "%s %s", l.scope.rule.name, why)
}
