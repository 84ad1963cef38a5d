package workcopy

import (
	"archive/tar"
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/host/scan"
	"github.com/postern-sandbox/postern/internal/secret"
)

// maxFinds is how many finds of secrets end the scan.
const maxFinds = 20

// outbox gathers what is to go to the copy, and scans it. Nothing is sent before all has passed.
type outbox struct {
	*session
	matcher  *scan.Matcher
	progress *progress
	// archives are unpacked in the workspace, in order.
	archives []string
	// ends holds, by part, the commits at which the history that is sent ends.
	ends map[string]map[checkout.OID][]checkout.OID
}

func (s *session) newOutbox() *outbox {
	values := map[string]string{}
	for name, value := range s.Secrets {
		values[name] = secret.Telltale(value.Value)
	}
	return &outbox{session: s, matcher: scan.New(values), progress: &progress{step: "reading it"}, ends: map[string]map[checkout.OID][]checkout.OID{}}
}

// errSecret refuses finds, each of the form "WHERE holds NAME".
func errSecret(finds []string) error {
	return fmt.Errorf("the agent could read the real value of a secret, so nothing was copied:%s\nDo one of these:"+
		"\n  - take the value out of the file (`postern secret set NAME` stores it)"+
		"\n  - for a file that git does not track, add it to .gitignore or to agent.hide"+
		"\n  - for an old commit, replace the secret, or leave that commit out with agent.depth", listed(finds))
}

func holds(where string, names []string) string {
	return where + " holds " + strings.Join(names, " and ")
}

// errHiddenIsTracked refuses hidden files that git would give away.
func errHiddenIsTracked(where []string) error {
	return fmt.Errorf("agent.hide names what git tracks, and so the agent could read it from the history:%s\nDo one of these:"+
		"\n  - stop tracking it (`git rm --cached FILE`, and commit), and leave the older commits out with `agent.depth: 1`"+
		"\n  - take it out of agent.hide, if it holds nothing secret", listed(where))
}

// addObjects adds to the outbox the objects of p that wants need, and that the copy lacks if it has haves.
func (o *outbox) addObjects(ctx context.Context, p *part, wants, haves []checkout.OID) error {
	if err := o.checkHidden(p, p.status.Tracked.Paths(""), nil); err != nil {
		return err
	}
	known := map[checkout.OID]bool{"": true}
	for _, have := range haves {
		known[have] = true
	}
	if !slices.ContainsFunc(wants, func(want checkout.OID) bool { return !known[want] }) {
		return nil
	}
	ends, cut, err := o.cutHistory(ctx, p)
	if err != nil {
		return err
	}
	lines, err := cut.Reachable(ctx, wants, haves)
	if err != nil {
		return err
	}
	ids, paths := checkout.IDs(lines), make([]string, len(lines))
	o.ends[p.path] = map[checkout.OID][]checkout.OID{}
	for i, id := range ids {
		_, paths[i], _ = strings.Cut(lines[i], " ")
		if parents, isEnd := ends[id]; isEnd {
			o.ends[p.path][id] = parents
		}
	}
	describe := func(i int) string { return describeObject(ctx, p, cut, wants, ids[i], paths[i]) }
	if err := o.checkHidden(p, paths, describe); err != nil {
		return err
	}
	var large []checkout.Pointer
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return o.packObjects(groupCtx, p, lines) })
	group.Go(func() (err error) {
		large, err = o.scanObjects(groupCtx, p, ids, describe)
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return o.addLargeFiles(p, large)
}

// checkHidden fails if agent.hide matches any of paths. describe, if set, words the path at an index for the error.
func (o *outbox) checkHidden(p *part, paths []string, describe func(int) string) error {
	var found []string
	checked := map[string]bool{"": true}
	for i := 0; i < len(paths) && len(o.Hide) > 0 && len(found) < maxFinds; i++ {
		name := path.Join(p.path, paths[i])
		if checked[paths[i]] || p.status.Tracked.Get(paths[i]).Mode == checkout.ModeSubmodule {
			continue
		}
		checked[paths[i]] = true
		if !matches(o.Hide, name) {
			continue
		}
		if describe != nil {
			name = describe(i)
		}
		found = append(found, name)
	}
	if len(found) > 0 {
		return errHiddenIsTracked(slices.Sorted(slices.Values(found)))
	}
	return nil
}

// describeObject names an object for the user: a file by its path and the first commit that has it.
func describeObject(ctx context.Context, p *part, cut *checkout.Repo, wants []checkout.OID, id checkout.OID, name string) string {
	if name == "" {
		return fmt.Sprintf("the commit, tag or tree %.12s", id)
	}
	log := cut.Git("log", "--stdin", "--format=%h", "--no-patch", "--root", "-m", "-t", "--reverse", "--find-object="+string(id))
	commits, _ := checkout.Given(log, wants, "\n").Lines(ctx) // the file's name alone is enough
	if len(commits) == 0 || p.filesOnly {
		return path.Join(p.path, name)
	}
	return fmt.Sprintf("%s in the commit %s", path.Join(p.path, name), commits[0])
}

// scanObjects looks for secrets in the objects, and returns the large files that they point to.
func (o *outbox) scanObjects(ctx context.Context, p *part, ids []checkout.OID, describe func(int) string) (large []checkout.Pointer, _ error) {
	hasLarge := p.LargeFiles().Any()
	if o.matcher.Empty() && !hasLarge {
		o.progress.begin("packing its history", 0)
		return nil, nil
	}
	o.progress.begin("scanning its history for secrets", int64(len(ids)))
	var finds []string
	small := make([]byte, 64<<10)
	err := p.Read(ctx, ids, func(object checkout.Object, content io.Reader) (err error) {
		o.progress.advance(1)
		var names []string
		if object.Size > int64(len(small)) {
			names, err = o.matcher.FindIn(content, object.Size)
		} else {
			_, err = io.ReadFull(content, small[:object.Size])
			names = o.matcher.Find(small[:object.Size])
		}
		if hasLarge && object.Size <= checkout.MaxPointerSize {
			if pointer, ok := checkout.ParsePointer(small[:object.Size]); ok && p.LargeFiles().Has(pointer) {
				large = append(large, pointer)
			}
		}
		if len(names) > 0 {
			finds = append(finds, holds(describe(slices.Index(ids, object.OID)), names))
		}
		if len(finds) == maxFinds {
			return errSecret(finds)
		}
		return err
	})
	if len(finds) > 0 {
		return nil, errSecret(finds)
	}
	return large, err
}

// packObjects writes a pack with its index, so that the copy need not read it again.
func (o *outbox) packObjects(ctx context.Context, p *part, lines []string) error {
	if err := os.Mkdir(p.packDir(), 0o700); err != nil {
		return err
	}
	pack := p.Git("pack-objects", "--quiet", "--non-empty", "--delta-base-offset", "--window=0", filepath.Join(p.packDir(), "pack"))
	hashes, err := checkout.Given(pack, lines, "\n").Lines(ctx)
	for _, hash := range hashes {
		if p.IsPartial() {
			err = errors.Join(err, os.WriteFile(filepath.Join(p.packDir(), "pack-"+hash+".promisor"), nil, 0o644))
		}
	}
	return err
}

func (p *part) packDir() string { return filepath.Join(p.scratch, "pack") }

// gitDir is p's git folder in the workspace.
func (p *part) gitDir() string { return cmp.Or(p.survey.GitDir, path.Join(p.path, ".git")) }

func (o *outbox) addLargeFiles(p *part, large []checkout.Pointer) error {
	if len(large) == 0 {
		return nil
	}
	return o.addArchive(p.scratch, func(archive *tar.Writer) error {
		for _, pointer := range large {
			if err := checkout.Pack(archive, filepath.Join(p.CommonDir, pointer.Path()), path.Join(p.gitDir(), pointer.Path()), nil); err != nil {
				return err
			}
		}
		return nil
	})
}

// addArchive writes an archive to a file in dir, and scans that, so that what is scanned is what is sent.
func (o *outbox) addArchive(dir string, write func(*tar.Writer) error) error {
	file, err := os.CreateTemp(dir, "archive-")
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	o.archives = append(o.archives, file.Name())
	o.progress.begin("scanning its files for secrets", 0)
	buffered := bufio.NewWriterSize(file, 256<<10)
	archive := tar.NewWriter(buffered)
	if err := cmp.Or(write(archive), archive.Close(), buffered.Flush()); err != nil || o.matcher.Empty() {
		return err
	}
	finds, err := o.scanArchive(io.NewSectionReader(file, 0, 1<<62))
	if len(finds) > 0 {
		return errSecret(finds)
	}
	return err
}

// scanArchive returns the first maxFinds entries of a tar archive that hold a secret.
func (o *outbox) scanArchive(archive io.Reader) (finds []string, _ error) {
	for reader := tar.NewReader(bufio.NewReaderSize(archive, 256<<10)); len(finds) < maxFinds; {
		header, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return finds, err
		}
		names, err := o.matcher.FindIn(reader, header.Size)
		if err != nil {
			return finds, err
		}
		names = append(names, o.matcher.Find([]byte(header.Name+"\n"+header.Linkname))...)
		if len(names) > 0 {
			finds = append(finds, holds(header.Name, names))
		}
	}
	return finds, nil
}

// checkText scans what goes to the copy as part of a call.
func (o *outbox) checkText(where string, value any) error {
	if names := o.matcher.Find(fmt.Append(nil, value)); len(names) > 0 {
		return errSecret([]string{holds(where, names)})
	}
	return nil
}

// sendObjects puts each part's pack into the copy.
func (o *outbox) sendObjects(parts []*part) error {
	for _, p := range parts {
		packs, err := os.ReadDir(p.packDir())
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		var size int64
		for _, pack := range packs {
			if info, err := pack.Info(); err == nil {
				size += info.Size()
			}
		}
		o.progress.begin("sending its history", size)
		_, err = checkout.OpPut.Stream(o.conn, path.Join(p.gitDir(), "objects"), func(w io.Writer) error {
			archive := tar.NewWriter(io.MultiWriter(w, o.progress))
			return cmp.Or(checkout.Pack(archive, p.packDir(), "pack", nil), archive.Close())
		}, nil)
		if err == nil && len(o.ends[p.path]) > 0 {
			_, err = checkout.OpDeepen.Call(o.conn, checkout.DeepenRequest{Part: p.path, Parents: o.ends[p.path]})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// sendArchives unpacks them in the copy's folder dir.
func (o *outbox) sendArchives(dir string) error {
	for _, name := range o.archives {
		file, err := os.Open(name)
		if err != nil {
			return err
		}
		info, err := file.Stat()
		if err == nil {
			o.progress.begin("sending its files", info.Size())
			_, err = checkout.OpPut.Stream(o.conn, dir, func(w io.Writer) error {
				_, err := io.Copy(io.MultiWriter(w, o.progress), file)
				return err
			}, nil)
		}
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	return nil
}
