package workcopy

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// Changes is the agent's work that you do not have yet.
type Changes struct {
	// Commits holds a short ID and a subject for each, the newest first.
	Commits []string `json:"commits"`
	// Files holds each one's path, after A, M or D for added, modified or deleted.
	Files []string `json:"files"`
	// Branches are the agent's others that have new commits.
	Branches []string `json:"branches"`
}

// Empty reports whether there is nothing to apply.
func (c Changes) Empty() bool { return len(c.Commits)+len(c.Files)+len(c.Branches) == 0 }

// String counts the changes, as in "2 commits, 5 files".
func (c Changes) String() string {
	var counts []string
	for i, n := range []int{len(c.Commits), len(c.Files), len(c.Branches)} {
		if n > 0 {
			counts = append(counts, count(n, []string{"commit", "file", "other branch"}[i]))
		}
	}
	return cmp.Or(strings.Join(counts, ", "), "none")
}

// maxCommits bounds the commits that are listed.
const maxCommits = 10_000

// Changes compares the copy with your folder.
func (c *Copy) Changes(ctx context.Context) (changes Changes, err error) {
	err = c.run(ctx, func(s *session) error {
		if err := s.look(ctx); err != nil {
			return err
		}
		for _, p := range s.copiedParts() {
			w, err := s.workOf(ctx, p, nil)
			if err != nil {
				return err
			}
			changes.add(w.Changes)
		}
		return nil
	})
	return changes, err
}

func (c *Changes) add(other Changes) {
	c.Commits, c.Files, c.Branches = append(c.Commits, other.Commits...), append(c.Files, other.Files...), append(c.Branches, other.Branches...)
}

// work is the agent's work in one part.
type work struct {
	Changes
	// offered is the agent's snapshot without what is not to come back.
	offered checkout.Snapshot
	// from and to are the trees whose difference shows the work.
	from, to checkout.OID
	// ignored are the agent's new files that your git ignores.
	ignored []string
}

// selection is a list of paths in the folder, or of patterns for them. An empty one selects all.
type selection []string

func (s selection) holds(name string) bool {
	return len(s) == 0 || slices.ContainsFunc(s, func(item string) bool { return item == "." || matches([]string{"/" + item}, name) })
}

// requireKnown fails for an item of paths that matches nothing in your folder or in a snapshot, as after a typo.
func (s *session) requireKnown(ctx context.Context, paths selection) error {
	unknown := slices.DeleteFunc(slices.Clone(paths), func(item string) bool {
		_, err := os.Lstat(filepath.Join(s.Folder, item))
		return err == nil
	})
	for _, p := range s.parts {
		for _, tree := range []checkout.OID{p.agent.Files, p.base.Files, p.yours.Files} {
			if len(unknown) == 0 {
				return nil
			}
			files, err := p.Diff(ctx, p.EmptyTree(), tree)
			if err != nil {
				return err
			}
			names := p.inFolder(checkout.Paths(files))
			unknown = slices.DeleteFunc(unknown, func(item string) bool { return slices.ContainsFunc(names, selection{item}.holds) })
		}
	}
	if len(unknown) == 0 {
		return nil
	}
	return fmt.Errorf("these paths match nothing in your folder or in the agent's work:%s\n"+
		"`postern diff --stat` lists its files, and `postern cp` takes out one that git ignores", listed(unknown))
}

// offer fills in what the agent offers at the paths. Files that you ignore or withhold never come back uncommitted.
func (s *session) offer(ctx context.Context, p *part, paths selection) (w work, _ error) {
	w.offered = p.agent
	changes, err := p.Diff(ctx, p.base.Files, p.agent.Files)
	if err != nil {
		return w, err
	}
	added := checkout.Only(changes, func(c checkout.Change) bool { return !c.From.Exists() && !p.status.Tracked.Get(c.Path).Exists() })
	if !p.filesOnly && len(added) > 0 {
		uncommitted, err := p.differing(ctx, p.agent.Committed, p.agent.Files)
		if err != nil {
			return w, err
		}
		added = checkout.Only(added, func(c checkout.Change) bool { return uncommitted[c.Path] })
	}
	ignored, err := p.Ignored(ctx, added)
	if err != nil {
		return w, err
	}
	dropped := setOf(ignored)
	for _, change := range added {
		name := path.Join(p.path, change.Path)
		if p.withheld[change.Path] == dotenv || matches(s.Hide, name) || matches(s.Include, name) && p.wasIgnored(change.Path) {
			dropped[change.Path] = true
		}
		if dropped[change.Path] && p.withheld[change.Path] != dotenv && paths.holds(name) {
			w.ignored = append(w.ignored, name)
		}
	}
	taken := checkout.Only(changes, func(c checkout.Change) bool { return !dropped[c.Path] && paths.holds(path.Join(p.path, c.Path)) })
	if len(taken) < len(changes) {
		if w.offered.Files, err = p.Edit(ctx, p.base.Files, taken); err != nil {
			return w, err
		}
	}
	return w, p.checkSize(ctx, taken)
}

// checkSize fails if the files come to too much. Many can be one blob, which is small as an object.
func (p *part) checkSize(ctx context.Context, changes []checkout.Change) error {
	var blobs []checkout.OID
	for _, change := range changes {
		if change.To.IsBlob() {
			blobs = append(blobs, change.To.OID)
		}
	}
	objects, err := p.Describe(ctx, blobs)
	return cmp.Or(err, checkout.CheckSize(objects))
}

// workOf describes what the agent offers at the paths.
func (s *session) workOf(ctx context.Context, p *part, paths selection) (work, error) {
	w, err := s.offer(ctx, p, paths)
	if err != nil {
		return w, err
	}
	files, err := p.mergeTrees(ctx, p.base.Files, p.yours.Files, w.offered.Files)
	if err != nil {
		return w, err
	}
	w.from, w.to = p.yours.Files, files.tree
	if len(files.conflicts) > 0 {
		w.from, w.to = p.base.Files, w.offered.Files
	}
	changes, err := p.Diff(ctx, w.from, w.to)
	w.Files = p.describeFiles(changes)
	if err != nil || p.filesOnly || len(paths) > 0 {
		return w, err
	}
	if w.Commits, err = p.commitsIn(ctx, p.agent.Head, p.base.Head, p.yours.Head); err != nil {
		return w, err
	}
	history := &ancestry{ctx: ctx, part: p}
	for _, name := range slices.Sorted(maps.Keys(p.agent.Branches)) {
		if name != p.agent.Branch && !p.hasBranch(history, name) {
			w.Branches = append(w.Branches, fmt.Sprintf("%s at %.12s%s", name, p.agent.Branches[name], p.within()))
		}
	}
	return w, history.err
}

func (p *part) describeFiles(changes []checkout.Change) (files []string) {
	for _, change := range changes {
		letter := "M "
		if !change.From.Exists() {
			letter = "A "
		} else if !change.To.Exists() {
			letter = "D "
		}
		files = append(files, letter+path.Join(p.path, change.Path))
	}
	return files
}

// commitsIn describes the commits of tip that none of others has.
func (p *part) commitsIn(ctx context.Context, tip checkout.OID, others ...checkout.OID) ([]string, error) {
	if tip == "" || slices.Contains(others, tip) {
		return nil, nil
	}
	args := []string{"rev-list", "--no-commit-header", "--format=%h %<(100,trunc)%s", fmt.Sprint("--max-count=", maxCommits), string(tip), "--not"}
	for _, other := range others {
		if other != "" {
			args = append(args, string(other))
		}
	}
	commits, err := p.Git(append(args, "--")...).Lines(ctx)
	for i, commit := range commits {
		commits[i] = strings.TrimSpace(commit) + p.within()
	}
	return commits, err
}

// DiffOptions says what Diff shows.
type DiffOptions struct {
	// Paths are in the folder. With none, all is shown.
	Paths       []string
	Stat, Color bool
}

// Diff writes the agent's work as git shows a diff, after a list of its commits, and returns what it is.
func (c *Copy) Diff(ctx context.Context, w io.Writer, opts DiffOptions) (changes Changes, err error) {
	err = c.run(ctx, func(s *session) error {
		if err := s.lookAtWork(ctx, opts.Paths); err != nil {
			return err
		}
		out := bufio.NewWriter(w)
		var notes []string
		for _, p := range s.parts {
			work, err := s.workOf(ctx, p, opts.Paths)
			if err == nil {
				err = p.writeDiff(ctx, out, work, opts)
			}
			if err != nil {
				return err
			}
			changes.add(work.Changes)
			notes = append(notes, p.notesOn(work)...)
		}
		err := out.Flush()
		for _, note := range notes {
			s.say("Note: %s", note)
		}
		return err
	})
	return changes, err
}

// notesOn says what the agent has that neither diff nor apply brings.
func (p *part) notesOn(w work) (notes []string) {
	if len(w.ignored) > 0 {
		notes = append(notes, "these new files stay in the copy, because you ignore or hide them (`postern cp` takes one out):"+listed(w.ignored))
	}
	if len(p.survey.Stranded) > 0 {
		notes = append(notes, stranded(p.survey.Stranded).Error())
	}
	if p.survey.Busy != "" {
		notes = append(notes, fmt.Sprintf("%s is in progress in %s", p.survey.Busy, p.inSandbox()))
	}
	return notes
}

func (p *part) writeDiff(ctx context.Context, out *bufio.Writer, w work, opts DiffOptions) error {
	for _, commit := range w.Commits {
		fmt.Fprintln(out, colored("commit "+termtext.Escape(commit), opts.Color))
	}
	for _, branch := range w.Branches {
		fmt.Fprintln(out, colored("branch "+termtext.Escape(branch), opts.Color))
	}
	if len(w.Commits) > 0 {
		// What the agent commits reaches your history, even if it has changed the file again since.
		committed, err := p.differing(ctx, p.base.Committed, p.agent.Committed)
		again, againErr := p.Diff(ctx, p.agent.Committed, p.agent.Files)
		again = checkout.Only(again, func(c checkout.Change) bool { return committed[c.Path] })
		if err := cmp.Or(err, againErr); err != nil {
			return err
		}
		if len(again) > 0 {
			fmt.Fprintf(out, "These files were changed again after they were committed, and `git show COMMIT` shows that version:%s\n", listed(p.inFolder(checkout.Paths(again))))
		}
	}
	if w.from == w.to {
		return nil
	}
	if len(w.Commits)+len(w.Branches) > 0 {
		fmt.Fprintln(out)
	}
	format := []string{"--patch", "--src-prefix=" + path.Join("a", p.path) + "/", "--dst-prefix=" + path.Join("b", p.path) + "/"}
	if opts.Stat {
		format = []string{"--stat", "--summary"}
		if p.path != "" {
			fmt.Fprintf(out, "In %s:\n", termtext.Escape(p.path))
		}
	}
	diff := p.WithoutIndex().Git(slices.Concat([]string{"diff-tree", "-r", "--find-renames", "--no-ext-diff", "--no-textconv", "--no-color", "--ignore-submodules=none"},
		format, []string{string(w.from), string(w.to)})...)
	return diff.Stream(ctx, func(output *bufio.Reader) error {
		for {
			line, err := output.ReadString('\n')
			if err == io.EOF {
				return nil
			} else if err != nil {
				return err
			}
			content := strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r") // a line end of Windows is harmless
			if _, err := out.WriteString(colored(termtext.EscapeLines(content), opts.Color) + line[len(content):]); err != nil {
				return err
			}
		}
	})
}

// colored gives a line of a diff git's colours. Git's own could not be told from the agent's.
func colored(line string, color bool) string {
	if !color {
		return line
	}
	for _, kind := range []struct{ start, code string }{
		{"diff ", "1"}, {"+++ ", "1"}, {"--- ", "1"}, {"+", "32"}, {"-", "31"}, {"@@", "36"}, {"commit ", "33"}, {"branch ", "33"},
	} {
		if strings.HasPrefix(line, kind.start) {
			return "\x1b[" + kind.code + "m" + line + "\x1b[m"
		}
	}
	return line
}
