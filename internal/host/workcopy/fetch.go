package workcopy

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/checkout"
)

const (
	// checkTimeout bounds each step of the work on what the copy sends, which a few bytes can make endless.
	checkTimeout = 5 * time.Minute
	// maxRefs bounds the copy's branches, tags and stash entries, beyond the number that you have.
	maxRefs = 10_000
)

var errTimeout = fmt.Errorf("the agent's work could not be checked within %s, which is the limit", checkTimeout)

// lookAtCopy asks for the agent's snapshots, fetches them, and finds the base of each part.
func (s *session) lookAtCopy(ctx context.Context) error {
	var paths []string
	var reading errgroup.Group
	for _, p := range s.parts {
		paths, p.trees = append(paths, p.path), forest{}
		// The agent's trees are mostly yours, which are read now, while the server starts.
		if _, hasBase := p.stored[baseRef]; hasBase {
			reading.Go(func() error { return p.trees.read(ctx, p.Repo, p.yours.Files) })
		}
	}
	conn, err := s.connected()
	if err != nil {
		return cmp.Or(err, reading.Wait())
	}
	surveys, err := checkout.OpSurvey.Call(conn, checkout.SurveyRequest{Parts: paths, Former: s.loadManifest().Parts})
	if err := reading.Wait(); err != nil {
		return err
	}
	if err == nil && len(surveys) != len(paths) {
		err = errors.New("the answer is malformed")
	}
	for i := 0; i < len(surveys) && err == nil; i++ {
		p := s.parts[i]
		p.survey = surveys[i]
		_, hasBase := s.root().stored[baseRef]
		if s.root().survey.Absent || s.root().survey.Unfinished && !hasBase {
			p.survey = checkout.Survey{Absent: true}
		}
		if !p.survey.Absent && !p.survey.Plain {
			err = s.fetchPart(ctx, p)
		}
	}
	if err != nil {
		return unreadable{err}
	}
	return nil
}

// unreadable is a copy that cannot be fetched as it is.
type unreadable struct{ error }

func (e unreadable) Unwrap() error { return e.error }

func (e unreadable) Error() string {
	return fmt.Sprintf("the agent's copy cannot be read: %v\nMend it with `postern exec`, take files out of it with `postern cp`, "+
		"or give it up with `postern discard --force`", e.error)
}

func (s *session) fetchPart(ctx context.Context, p *part) (err error) {
	if err := p.checkSurvey(); err != nil {
		return err
	}
	p.agent = p.survey.Snapshot
	if p.orphaned && len(p.survey.Shallow) > 0 {
		if err := checkout.WriteShallow(filepath.Join(p.CommonDir, "shallow"), append(p.Shallow(), p.survey.Shallow...)); err != nil {
			return err
		}
	}
	if _, hasBase := p.stored[baseRef]; hasBase {
		if p.base, err = load[base](p, baseRef); err != nil {
			return err
		}
	}
	if err := s.fetch(ctx, p, p.path, p.agent.Objects()); err != nil {
		return err
	}
	if err := p.checkTypes(ctx); err != nil {
		return err
	}
	if p.base.Files == "" {
		if p.base, err = p.guessBase(ctx); err != nil {
			return err
		}
	}
	if err := p.advanceBase(ctx); err != nil {
		return err
	}
	if err := s.includeIgnored(ctx, p); err != nil {
		return err
	}
	return errors.Join(s.keepWithheld(ctx, p, p.base.Files), p.keepModes(ctx), p.keepAgent(ctx))
}

// checkSurvey makes all that the copy has said safe to use in git's arguments.
func (p *part) checkSurvey() error {
	v := &p.survey
	unnamed := slices.Concat(slices.Collect(maps.Values(v.Unnamed))...)
	if len(v.Branches)+len(v.Refs)+len(v.Stash)+len(unnamed) > maxRefs+len(p.status.Branches)+len(p.status.Refs) {
		return fmt.Errorf("it has over %d branches, tags and stash entries more than you have, which is the limit", maxRefs)
	}
	ids := slices.Concat(v.Objects(), v.Shallow, v.Stash, unnamed, slices.Collect(maps.Values(v.Refs)), []checkout.OID{v.Committed, v.Index, v.Files})
	if slices.ContainsFunc(ids, func(id checkout.OID) bool { return !id.Valid() || len(id) != len(p.EmptyTree()) }) {
		return errors.New("it names a malformed object")
	}
	for _, name := range append(slices.Collect(maps.Keys(v.Branches)), cmp.Or(v.Branch, "none")) {
		if !validRefName(name) {
			return fmt.Errorf("it has a branch with the malformed name %q", name)
		}
	}
	if !filepath.IsLocal(v.GitDir) {
		return errors.New("its git folder lies outside /workspace")
	}
	return nil
}

// checkTypes fails unless the agent's snapshot is made of commits and trees that belong together.
func (p *part) checkTypes(ctx context.Context) error {
	commits := slices.Collect(maps.Values(p.agent.Branches))
	committed := p.EmptyTree()
	if p.agent.Head != "" {
		commits, committed = append(commits, p.agent.Head), p.agent.Head+"^{tree}"
	}
	objects, err := p.Describe(ctx, append([]checkout.OID{committed, p.agent.Index, p.agent.Files}, commits...))
	for i, object := range objects {
		if i < 3 && object.Type != "tree" || i >= 3 && object.Type != "commit" || i == 0 && object.OID != p.agent.Committed {
			return errors.New("a branch or HEAD points to what is no commit")
		}
	}
	return err
}

// includeIgnored adds to the agent's snapshot the files of the base that its git has come to ignore.
func (s *session) includeIgnored(ctx context.Context, p *part) error {
	changes, err := p.Diff(ctx, p.base.Files, p.agent.Files)
	missing := checkout.Only(changes, func(c checkout.Change) bool { return c.From.IsBlob() && !c.To.Exists() })
	if err != nil || len(missing) == 0 {
		return err
	}
	files, err := checkout.OpInclude.Call(s.conn, checkout.IncludeRequest{Part: p.path, Files: p.agent.Files, Paths: missing})
	if err != nil || files == p.agent.Files {
		return err
	}
	p.survey.Files, p.agent.Files = files, files
	if err := p.checkSurvey(); err != nil {
		return err
	}
	return cmp.Or(s.fetch(ctx, p, p.path, []checkout.OID{files}), p.checkTypes(ctx))
}

// keepAgent points agentRef at the agent's snapshot, so that it is not fetched again.
func (p *part) keepAgent(ctx context.Context) error {
	parents := []checkout.OID{p.agent.Head}
	for _, name := range slices.Sorted(maps.Keys(p.agent.Branches)) {
		if tip := p.agent.Branches[name]; tip != p.status.Branches[name] && len(parents) < 100 && !slices.Contains(parents, tip) {
			parents = append(parents, tip)
		}
	}
	parents = slices.DeleteFunc(parents, func(commit checkout.OID) bool { return commit == "" })
	if old := p.stored[agentRef]; old.tree == p.agent.Files && slices.Equal(old.parents, parents) {
		return nil
	}
	commit, err := p.note(ctx, "The files in the agent's copy", p.agent.Files, parents...)
	if err == nil {
		err = p.UpdateRefs(ctx, p.setRef(agentRef, commit))
	}
	p.stored[agentRef] = storedRef{commit: commit, tree: p.agent.Files, parents: parents}
	return err
}

// haves returns objects that p has with all that they need, and that the copy is likely to have too.
func (p *part) haves() []checkout.OID {
	last := p.stored[agentRef]
	haves := slices.Concat(p.yours.Objects(), last.parents, []checkout.OID{last.tree, p.base.Head, p.base.Committed, p.base.Index, p.base.Files})
	haves = slices.AppendSeq(haves, maps.Values(p.status.Refs))
	slices.Sort(haves)
	return slices.DeleteFunc(slices.Compact(haves), func(id checkout.OID) bool { return id == "" })
}

// fetch brings wants into p from a repository of the copy. They wait in a folder of their own until they have passed every check.
func (s *session) fetch(ctx context.Context, p *part, from string, wants []checkout.OID) error {
	haves := p.haves()
	wants = slices.DeleteFunc(slices.Clone(wants), func(want checkout.OID) bool {
		_, has := slices.BinarySearch(haves, want)
		return has || want == p.EmptyTree()
	})
	if len(wants) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeoutCause(ctx, checkTimeout, errTimeout)
	defer cancel()
	quarantine, err := os.MkdirTemp(p.scratch, "objects-")
	if err != nil {
		return err
	}
	if err := os.Mkdir(filepath.Join(quarantine, "pack"), 0o700); err != nil {
		return err
	}
	alone := p.With("GIT_OBJECT_DIRECTORY="+quarantine, "GIT_ALLOC_LIMIT="+strconv.Itoa(checkout.MaxBytes/2))
	joined := alone.With("GIT_ALTERNATE_OBJECT_DIRECTORIES=" + checkout.Quote(filepath.Join(p.CommonDir, "objects")))
	_, err = checkout.OpPack.Stream(s.conn, checkout.PackRequest{Part: from, Wants: wants, Haves: haves}, nil, func(pack io.Reader) error {
		// With --strict, git checks each object, and that all which it refers to is here.
		limited := &io.LimitedReader{R: pack, N: maxPack}
		err := joined.Git("index-pack", "--stdin", "--strict").Reading(limited).Run(ctx)
		if limited.N == 0 {
			return checkout.ErrTooLarge
		}
		return err
	})
	if err != nil {
		return err
	}
	objects, err := alone.AllObjects(ctx)
	if err := cmp.Or(err, checkout.CheckSize(objects)); err != nil {
		return err
	}
	// A new commit may also name a tree that is here already, and that has passed this check or is yours.
	var trees []checkout.OID
	for _, object := range objects {
		if object.Type == "tree" {
			trees = append(trees, object.OID)
		}
	}
	if err := p.trees.read(ctx, joined, trees...); err != nil {
		return err
	}
	if err := p.trees.check(checkout.MaxPaths + 2*p.status.Tracked.Len()); err != nil {
		return err
	}
	if err := s.fetchLargeFiles(ctx, p, alone, objects); err != nil || len(objects) == 0 {
		return err
	}
	return movePacks(filepath.Join(quarantine, "pack"), filepath.Join(p.CommonDir, "objects", "pack"))
}

// maxPack is a variable so that a test can reach it quickly.
var maxPack int64 = checkout.MaxBytes

// movePacks moves each index last, since that is what makes git read a pack.
func movePacks(from, to string) error {
	entries, err := os.ReadDir(from)
	if err := errors.Join(err, os.MkdirAll(to, 0o777)); err != nil {
		return err
	}
	for _, entry := range slices.Backward(entries) { // .rev, .pack, .idx
		if err := os.Rename(filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())); err != nil {
			return err
		}
	}
	return nil
}

// fetchLargeFiles brings the files that the new pointers among objects stand for.
func (s *session) fetchLargeFiles(ctx context.Context, p *part, quarantine *checkout.Repo, objects []checkout.Object) error {
	var small []checkout.OID
	for _, object := range objects {
		if object.Type == "blob" && object.Size <= checkout.MaxPointerSize {
			small = append(small, object.OID)
		}
	}
	var paths []string
	err := quarantine.Read(ctx, small, func(_ checkout.Object, content io.Reader) error {
		text, err := io.ReadAll(content)
		if pointer, ok := checkout.ParsePointer(text); ok && !p.LargeFiles().Has(pointer) {
			paths = append(paths, path.Join(p.gitDir(), pointer.Path()))
		}
		return err
	})
	if err != nil || len(paths) == 0 {
		return err
	}
	_, err = checkout.OpGet.Stream(s.conn, checkout.GetRequest{Paths: paths, IfThere: true}, nil, func(r io.Reader) error {
		archive := tar.NewReader(r)
		for left, files := int64(checkout.MaxBytes), 0; files <= len(paths); files++ {
			header, err := archive.Next()
			if err == io.EOF {
				return nil
			} else if err != nil {
				return err
			}
			left -= header.Size
			if left < 0 {
				break
			}
			if stored, err := p.LargeFiles().Store(archive); err != nil {
				return err
			} else if stored.SHA256 != header.Name {
				return fmt.Errorf("its large file %.12s is damaged", header.Name)
			}
		}
		return checkout.ErrTooLarge
	})
	return err
}

// validRefName applies the rules of git check-ref-format.
func validRefName(name string) bool {
	if name == "" || strings.ContainsAny(name, " ~^:?*[\\\x7f") || strings.Contains(name, "..") || strings.Contains(name, "@{") ||
		strings.HasSuffix(name, ".") || strings.ContainsFunc(name, func(r rune) bool { return r < ' ' }) {
		return false
	}
	return !slices.ContainsFunc(strings.Split(name, "/"), func(part string) bool {
		return part == "" || part[0] == '.' || strings.HasSuffix(part, ".lock") || len(part) > 250
	})
}
