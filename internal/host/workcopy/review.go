package workcopy

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// Review is what an apply would do.
type Review struct {
	Changes
	// Onto is your branch that gets the commits.
	Onto string
	// Runs are the files that this machine or CI would run by itself, or that lead outside the folder.
	Runs []string
	// Removes are the files in which uncommitted work of yours would be removed.
	Removes []string
	// Drops are the commits that your branch would lose.
	Drops []string
	// Marked are the files that would get conflict markers.
	Marked []string
	// Committed are the files whose uncommitted changes of yours the agent has committed.
	Committed []string
	// Notes say what stays in the copy.
	Notes []string
}

// Empty reports whether the apply would change nothing.
func (r Review) Empty() bool { return r.Changes.Empty() && len(r.Drops) == 0 }

// Risky reports whether there is more to weigh than the changes themselves.
func (r Review) Risky() bool { return len(r.Runs)+len(r.Removes)+len(r.Drops)+len(r.Marked) > 0 }

// Describe returns text for a terminal. The risks come last and whole, where a long list cannot push them away.
func (r Review) Describe() string {
	var text strings.Builder
	for _, section := range []struct {
		title string
		items []string
	}{{"Commits, onto " + cmp.Or(r.Onto, "HEAD"), r.Commits}, {"Branches", r.Branches}, {"Files", r.Files}} {
		if len(section.items) > 0 {
			fmt.Fprintf(&text, "%s:%s\n", termtext.Escape(section.title), listed(section.items))
		}
	}
	for _, note := range r.Notes {
		fmt.Fprintf(&text, "Note: %s\n", termtext.EscapeLines(note))
	}
	for i, items := range [][]string{r.Committed, r.Marked, r.Drops, r.Removes, r.Runs} {
		if len(items) > 0 {
			fmt.Fprintln(&text, []string{
				"The agent's commits include these files, which you had not committed:",
				"These files still have conflict markers:",
				"The agent has rewritten history, so your branch would lose these commits:",
				"Uncommitted work of yours would be removed from these files:",
				"This machine or CI may run or obey these by itself, so read them first:",
			}[i])
		}
		for _, item := range items {
			fmt.Fprintln(&text, "  "+termtext.Escape(item))
		}
	}
	return text.String()
}

// runsByItself matches, in lower case, what shells, editors, git, agents and CI act on unasked.
var runsByItself = []string{
	".envrc", "mise.toml", ".mise.toml", "mise.*.toml", ".mise", ".tool-versions", ".autoenv*",
	".vscode", "*.code-workspace", ".idea", ".zed", ".devcontainer", ".devcontainer.json", ".exrc", ".nvimrc", ".nvim.lua", ".lvimrc", ".dir-locals.el",
	".husky", ".githooks", ".git-hooks", ".pre-commit-config.y*ml", "lefthook*", ".lefthook*", ".lintstagedrc*", ".overcommit.yml",
	".gitmodules", ".gitattributes", ".gitconfig", ".lfsconfig",
	".claude", ".mcp.json", ".cursor", ".cursorrules", ".codex", ".gemini", ".aider*", "claude.md", "agents.md", "gemini.md",
	".npmrc", ".yarnrc*", ".pnpmfile.cjs", "**/.cargo/config*", "build.rs",
	".github/workflows", ".github/actions", ".gitlab-ci.yml", ".gitlab/ci", ".circleci", ".buildkite", ".forgejo", ".gitea", ".woodpecker*",
	".drone.yml", ".travis.yml", "jenkinsfile", "azure-pipelines.yml", "bitbucket-pipelines.yml",
	"postern.yaml", "postern.local.yaml",
}

// review adds one part's plan to r. It fails if the plan would have a filter run.
func (s *session) review(ctx context.Context, plan *applyPlan, r *Review) error {
	ctx, cancel := context.WithTimeoutCause(ctx, checkTimeout, errTimeout)
	defer cancel()
	p, files := plan.part, plan.move.Files
	committed, err := p.Diff(ctx, p.yours.Committed, plan.result.Committed)
	if err != nil {
		return err
	}
	touched := slices.Concat(files, committed)
	if err := p.checkFilters(ctx, touched, plan.result.Files); err != nil {
		return err
	}
	commits, err := p.commitsIn(ctx, plan.result.Head, p.yours.Head)
	drops, dropsErr := p.commitsIn(ctx, p.yours.Head, plan.result.Head)
	runs, runsErr := s.runsByItself(ctx, p, touched)
	elsewhere, elsewhereErr := s.runsOnBranches(ctx, p, plan.move.Refs)
	removes, removesErr := p.removesWork(ctx, files, plan.result)
	marked, markedErr := p.gainsMarkers(ctx, plan.result.Files)
	uncommitted, uncommittedErr := p.differing(ctx, p.yours.Committed, p.yours.Files)
	r.Committed = append(r.Committed, p.inFolder(checkout.Paths(checkout.Only(committed, func(c checkout.Change) bool { return uncommitted[c.Path] })))...)
	r.add(Changes{Commits: commits, Files: p.describeFiles(files), Branches: p.describeRefs(plan.move.Refs)})
	r.Drops, r.Notes = append(r.Drops, drops...), append(r.Notes, p.notesOn(plan.work)...)
	r.Runs, r.Removes, r.Marked = slices.Concat(r.Runs, runs, elsewhere), append(r.Removes, p.inFolder(removes)...), append(r.Marked, p.inFolder(marked)...)
	if p.path == "" {
		r.Onto = p.yours.Branch
	}
	return cmp.Or(err, dropsErr, runsErr, elsewhereErr, removesErr, markedErr, uncommittedErr)
}

func (p *part) describeRefs(refs []checkout.RefChange) (branches []string) {
	for _, ref := range refs {
		name, isBranch := strings.CutPrefix(ref.Name, "refs/heads/")
		switch {
		case ref.Name == "HEAD" || name == p.yours.Branch:
			continue
		case !isBranch:
			name = strings.TrimPrefix(name, "refs/remotes/") + " (its own name is taken, or your branch has other commits)"
		case ref.From == "":
			name += " (new)"
		}
		branches = append(branches, name+p.within())
	}
	return branches
}

// runsOnBranches is runsByItself for the other branches of yours that would be moved ahead.
func (s *session) runsOnBranches(ctx context.Context, p *part, refs []checkout.RefChange) (all []string, _ error) {
	for _, ref := range refs {
		name, isBranch := strings.CutPrefix(ref.Name, "refs/heads/")
		if !isBranch || name == p.yours.Branch || ref.From == "" {
			continue
		}
		changes, err := p.Diff(ctx, ref.From, ref.To)
		runs, runsErr := s.runsByItself(ctx, p, changes)
		if err := cmp.Or(err, runsErr); err != nil {
			return nil, err
		}
		for _, file := range runs {
			all = append(all, file+", on your branch "+name)
		}
	}
	return all, nil
}

func (s *session) runsByItself(ctx context.Context, p *part, changes []checkout.Change) ([]string, error) {
	patterns := slices.Clone(runsByItself)
	// A hook or an editor's folder may be a link to an innocent name.
	places, _ := filepath.Glob(filepath.Join(p.CommonDir, "hooks", "*"))
	for _, name := range append(slices.Clone(runsByItself), p.Config.Get("core.hookspath")) {
		if name != "" && !filepath.IsAbs(name) {
			name = filepath.Join(p.Top, name)
		}
		places = append(places, name)
	}
	for _, place := range places {
		real, err := filepath.EvalSymlinks(place)
		if err != nil {
			real = place
		}
		if name, inside := strings.CutPrefix(real, p.Dir()+"/"); inside {
			patterns = append(patterns, "/"+strings.ToLower(name))
		}
	}
	found := map[string]string{}
	var links []checkout.Change
	for _, change := range changes {
		name := path.Join(p.path, change.Path)
		switch {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case !change.To.Exists():
			if matches(s.Runs, name) {
				found[name] = name
			}
		case matches(patterns, strings.ToLower(change.Path)) || matches(s.Runs, name):
			found[name] = name
		case path.Base(name) == "HEAD":
			found[name] = name + " (git may take its folder for a repository, and obey the settings there)"
		case change.To.Mode == checkout.ModeLink:
			links = append(links, change)
		}
	}
	added := checkout.Only(changes, func(c checkout.Change) bool { return c.To.Exists() && !c.From.Exists() })
	ignored, err := p.Ignored(ctx, added)
	for _, name := range p.inFolder(ignored) {
		found[name] = name + " (your git ignores this path)"
	}
	targets, linksErr := p.contents(ctx, links, func(c checkout.Change) checkout.Entry { return c.To })
	for i, target := range targets {
		if name := path.Join(p.path, links[i].Path); !linkStaysInside(name, target) {
			found[name] = fmt.Sprintf("%s (a link to %.200s)", name, target)
		}
	}
	return slices.Sorted(maps.Values(found)), cmp.Or(err, linksErr)
}

// linkStaysInside reports whether a link at name leads nowhere but into the folder that name
// starts at, and not into .git. A ".." after a name could undo another link, and so does not count as safe.
func linkStaysInside(name, target string) bool {
	descent := target
	for strings.HasPrefix(descent, "../") || strings.HasPrefix(descent, "./") {
		_, descent, _ = strings.Cut(descent, "/")
	}
	end := path.Join(path.Dir(name), target)
	return !path.IsAbs(target) && filepath.IsLocal(end) && !checkout.IsReserved(end) && (descent == ".." || !slices.Contains(strings.Split(descent, "/"), ".."))
}

// maxCompared bounds the part of a file that a review reads.
const maxCompared = 4 << 20

// contents returns, for each change, the content of the side that entry picks, or "" if that side is no blob.
func (p *part) contents(ctx context.Context, changes []checkout.Change, entry func(checkout.Change) checkout.Entry) ([]string, error) {
	var ids []checkout.OID
	for _, change := range changes {
		if entry(change).IsBlob() {
			ids = append(ids, entry(change).OID)
		}
	}
	blobs, left := map[checkout.OID]string{}, int64(64*maxCompared)
	err := p.Read(ctx, ids, func(object checkout.Object, content io.Reader) error {
		text, err := io.ReadAll(io.LimitReader(content, min(left, maxCompared)))
		blobs[object.OID], left = string(text), left-int64(len(text))
		if int64(len(text)) < object.Size {
			blobs[object.OID] += "\n" + string(object.OID) // so that two long blobs still differ
		}
		return err
	})
	texts := make([]string, len(changes))
	for i, change := range changes {
		texts[i] = blobs[entry(change).OID]
	}
	return texts, err
}

// removesWork returns the files that would lose a line which you have not committed, and that no new commit has.
func (p *part) removesWork(ctx context.Context, files []checkout.Change, result checkout.Snapshot) (paths []string, _ error) {
	if p.private { // nothing is ever committed, and every edit removes some line
		return checkout.Paths(checkout.Only(files, func(c checkout.Change) bool { return !c.To.Exists() })), nil
	}
	uncommitted, err := p.Diff(ctx, p.yours.Committed, p.yours.Files)
	if err != nil || len(uncommitted) == 0 {
		return nil, err
	}
	notInCommit, err := p.differing(ctx, result.Committed, p.yours.Files)
	if err != nil {
		return nil, err
	}
	after := map[string]checkout.Entry{}
	for _, change := range files {
		after[change.Path] = change.To
	}
	atRisk := checkout.Only(uncommitted, func(c checkout.Change) bool {
		_, changes := after[c.Path]
		return changes && c.To.IsBlob() && notInCommit[c.Path]
	})
	old, oldErr := p.contents(ctx, atRisk, func(c checkout.Change) checkout.Entry { return c.From })
	yours, yoursErr := p.contents(ctx, atRisk, func(c checkout.Change) checkout.Entry { return c.To })
	next, nextErr := p.contents(ctx, atRisk, func(c checkout.Change) checkout.Entry { return after[c.Path] })
	for i, change := range atRisk {
		before, now := lineCounts(old[i]), lineCounts(next[i])
		lost := !after[change.Path].Exists()
		for line, n := range lineCounts(yours[i]) {
			lost = lost || n > before[line] && n > now[line]
		}
		if lost {
			paths = append(paths, change.Path)
		}
	}
	return paths, cmp.Or(oldErr, yoursErr, nextErr)
}

func lineCounts(text string) map[string]int {
	counts := map[string]int{}
	for line := range strings.Lines(text) {
		counts[strings.TrimSuffix(line, "\n")]++
	}
	return counts
}

// gainsMarkers returns the files to which the result adds the markers of `postern sync --conflicts`.
func (p *part) gainsMarkers(ctx context.Context, result checkout.OID) ([]string, error) {
	if result == p.yours.Files {
		return nil, nil
	}
	return p.WithoutIndex().Git("diff-tree", "-r", "-z", "--name-only", "--no-textconv", "--diff-filter=AM", "--pickaxe-regex", `-S^<<<<<<< agent`,
		string(p.yours.Files), string(result)).Records(ctx)
}

// checkFilters fails if the agent's attributes would turn a filter of this machine on or off for any file.
// On, it would run at the next `git status`; off, a file that it encrypts would be copied in the clear.
func (p *part) checkFilters(ctx context.Context, changes []checkout.Change, result checkout.OID) error {
	filters := slices.DeleteFunc(p.Config.Filters(), func(name string) bool { return name == "lfs" })
	lists := checkout.Only(changes, func(c checkout.Change) bool { return strings.EqualFold(path.Base(c.Path), ".gitattributes") })
	if len(filters) == 0 || len(lists) == 0 {
		return nil
	}
	refusal := func(filter string) error {
		return fmt.Errorf("nothing was changed, because the agent has changed which files go through your git filter %q:%s\n"+
			"Make that change yourself if you want it, name only other paths, or use `postern apply --branch NAME`",
			filter, listed(slices.Compact(slices.Sorted(slices.Values(p.inFolder(checkout.Paths(lists)))))))
	}
	old, oldErr := p.contents(ctx, lists, func(c checkout.Change) checkout.Entry { return c.From })
	next, nextErr := p.contents(ctx, lists, func(c checkout.Change) checkout.Entry { return c.To })
	for i := range lists {
		for line := range strings.Lines(next[i]) {
			at := slices.IndexFunc(filters, func(name string) bool { return slices.Contains(strings.Fields(line), "filter="+name) })
			if at >= 0 && lineCounts(old[i])[strings.TrimSuffix(line, "\n")] == 0 {
				return refusal(filters[at])
			}
		}
	}
	paths := slices.Concat(p.status.Tracked.Paths(""), p.status.Untracked, checkout.Paths(changes))
	before, err := p.FilterOf(ctx, paths)
	if err := cmp.Or(oldErr, nextErr, err); err != nil {
		return err
	}
	top := *p.Repo // the lists above a subfolder count too
	top.Prefix = ""
	if p.Prefix != "" {
		if result, err = p.graft(ctx, p.status.Head, result); err != nil {
			return err
		}
	}
	return top.WithTree(ctx, result, func(scratch *checkout.Repo) error {
		scratch.Prefix = p.Prefix
		after, err := scratch.FilterOf(ctx, paths, "--cached")
		for _, name := range paths {
			for _, filter := range []string{before[name], after[name]} {
				if before[name] != after[name] && slices.Contains(filters, filter) {
					return refusal(filter)
				}
			}
		}
		return err
	})
}
