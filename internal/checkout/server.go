package checkout

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
)

const (
	// unfinishedName is in the workspace while its first copy is being made.
	unfinishedName = ".postern-unfinished"
	// SurveyTimeout bounds a look at the copy, in which the agent can make git wait for ever.
	SurveyTimeout = 2 * time.Minute
	// callTimeout ends a server whose host has gone while git waits.
	callTimeout = time.Hour
)

// server works on the private copy. The agent has written all that it reads, so it
// runs no program that the copy's configuration names.
type server struct {
	dir string
	// opened holds the parts' repositories.
	opened map[string]*Repo
}

// Serve answers the host's calls about the copy in dir, until stream ends.
func Serve(ctx context.Context, dir string, stream io.ReadWriter) error {
	s, handlers := server{dir, map[string]*Repo{}}, map[string]handler{}
	OpSurvey.handlePlain(handlers, s.surveyAll)
	OpInclude.handlePlain(handlers, s.include)
	OpMove.handlePlain(handlers, s.move)
	OpIsDir.handlePlain(handlers, s.isDir)
	OpPack.handle(handlers, s.pack)
	OpPut.handle(handlers, s.put)
	OpGet.handle(handlers, s.get)
	OpDump.handle(handlers, s.dump)
	handleAction(handlers, OpBegin, s.begin)
	handleAction(handlers, OpEnd, s.end)
	handleAction(handlers, OpInit, s.init)
	handleAction(handlers, OpFill, s.fill)
	handleAction(handlers, OpDeepen, s.deepen)
	handleAction(handlers, OpAbandon, s.abandon)
	handleAction(handlers, OpRemove, s.remove)
	for c := NewConn(stream); ; {
		var name string
		if err := c.decode(&name); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil || handlers[name] == nil {
			return cmp.Or(err, fmt.Errorf("there is no call %q: run `postern up`", name))
		}
		if err := s.answer(ctx, c, handlers[name]); err != nil {
			return err
		}
	}
}

// answer waits for any other server, which may be finishing the call of a host that was killed.
func (s server) answer(ctx context.Context, c *Conn, handle handler) error {
	lock := flock.New(s.dir, flock.SetFlag(os.O_RDONLY))
	defer func() { _ = lock.Close() }()
	waiting, cancel := context.WithTimeout(ctx, SurveyTimeout)
	defer cancel()
	if _, err := lock.TryLockContext(waiting, 10*time.Millisecond); err != nil {
		return fmt.Errorf("another process keeps /workspace locked: %w", err)
	}
	ctx, cancel = context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return handle(ctx, c)
}

func (s server) path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(s.dir, name)
}

func (s server) open(ctx context.Context, part string) (*Repo, error) {
	if r := s.opened[part]; r != nil {
		return r, nil
	}
	r, err := Open(ctx, s.path(part), filepath.Join(s.path(part), ".git"))
	if err != nil {
		return nil, err
	}
	for _, name := range r.Config.Filters() {
		r.disableFilter(name)
	}
	r.LFS = true
	s.opened[part] = r.With("GIT_OPTIONAL_LOCKS=1", "GIT_ALLOW_PROTOCOL=none") // git status may refresh the index
	return s.opened[part], nil
}

func (s server) begin(context.Context, bool) error {
	clear(s.opened)
	if err := os.WriteFile(s.path(unfinishedName), nil, 0o644); err != nil {
		return err
	}
	entries, err := os.ReadDir(s.dir)
	for _, entry := range entries {
		if entry.Name() != unfinishedName {
			err = errors.Join(err, os.RemoveAll(s.path(entry.Name())))
		}
	}
	return err
}

func (s server) end(context.Context, bool) error { return os.Remove(s.path(unfinishedName)) }

func (s server) init(ctx context.Context, in InitRequest) error {
	dir := s.path(in.Part)
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	if err := Git(dir, "init", "--quiet", "--template=", "--object-format="+in.Format).Run(ctx); err != nil {
		return err
	}
	config, err := os.ReadFile(filepath.Join(dir, ".git/config"))
	if err != nil {
		return err
	}
	for _, setting := range in.Config {
		section, rest, _ := strings.Cut(setting.Key, ".")
		if dot := strings.LastIndexByte(rest, '.'); dot >= 0 {
			section, rest = section+" "+Quote(rest[:dot]), rest[dot+1:]
		}
		config = fmt.Appendf(config, "[%s]\n\t%s = %s\n", section, rest, Quote(setting.Value))
	}
	files := map[string][]byte{"config": config, "HEAD": []byte(in.Head + "\n")}
	if in.Branch != "" {
		files["HEAD"] = []byte("ref: refs/heads/" + in.Branch + "\n")
	}
	for _, name := range slices.Sorted(maps.Keys(in.Refs)) {
		files["packed-refs"] = fmt.Appendf(files["packed-refs"], "%s %s\n", in.Refs[name], name)
	}
	for name, target := range in.Symbolic {
		files[name] = []byte("ref: " + target + "\n")
	}
	for name, content := range files {
		file := filepath.Join(dir, ".git", name)
		err = errors.Join(err, os.MkdirAll(filepath.Dir(file), 0o777), os.WriteFile(file, content, 0o644))
	}
	return errors.Join(err, os.Mkdir(filepath.Join(dir, ".git/hooks"), 0o777))
}

func (s server) fill(ctx context.Context, in FillRequest) error {
	r, err := s.open(ctx, in.Part)
	if err != nil {
		return err
	}
	return r.Fill(ctx, in.Snapshot)
}

// Shallow returns the commits at which r's history has been cut.
func (r *Repo) Shallow() (commits []OID) {
	text, _ := os.ReadFile(filepath.Join(r.CommonDir, "shallow")) // a whole history has no such file
	for commit := range strings.FieldsSeq(string(text)) {
		commits = append(commits, OID(commit))
	}
	return commits
}

// WriteShallow writes commits in the form of git's file "shallow".
func WriteShallow(file string, commits []OID) error {
	var text []byte
	for _, commit := range slices.Compact(slices.Sorted(slices.Values(commits))) {
		text = fmt.Appendln(text, commit)
	}
	return os.WriteFile(file, text, 0o644)
}

func (s server) deepen(ctx context.Context, in DeepenRequest) error {
	r, err := s.open(ctx, in.Part)
	if err != nil {
		return err
	}
	asked := slices.Concat(append(slices.Collect(maps.Values(in.Parents)), slices.Collect(maps.Keys(in.Parents)))...)
	existing, err := r.Existing(ctx, asked)
	if err != nil {
		return err
	}
	missing := func(commit OID) bool {
		_, found := slices.BinarySearch(existing, commit)
		return !found
	}
	shallow := r.Shallow()
	for commit, parents := range in.Parents {
		if !missing(commit) && (len(parents) == 0 || slices.ContainsFunc(parents, missing)) {
			shallow = append(shallow, commit)
		}
	}
	if len(shallow) == 0 {
		return nil
	}
	return WriteShallow(filepath.Join(r.CommonDir, "shallow"), shallow)
}

func (s server) abandon(ctx context.Context, in FillRequest) error {
	r, err := s.open(ctx, in.Part)
	if err != nil {
		return err
	}
	for _, operation := range operations {
		err = errors.Join(err, os.RemoveAll(filepath.Join(r.GitDir, operation.file)))
	}
	return errors.Join(err, r.Git("read-tree", "--reset", string(in.Index)).Run(ctx), r.Git("update-ref", "-d", "refs/stash").Run(ctx))
}

func (s server) move(ctx context.Context, moves []Move) (Moved, error) {
	r, err := s.open(ctx, "")
	if err != nil {
		return Moved{}, err
	}
	kept, err := r.Perform(ctx, moves, s.open)
	if blocked, ok := errors.AsType[*Blocked](err); ok {
		return Moved{InTheWay: slices.Concat(blocked.Unknown, blocked.Changed)}, nil
	}
	return Moved{Kept: kept}, err
}

func (s server) include(ctx context.Context, in IncludeRequest) (OID, error) {
	r, err := s.open(ctx, in.Part)
	if err != nil {
		return "", err
	}
	changes, err := r.hash(ctx, in.Paths)
	if err != nil {
		return "", err
	}
	return r.Edit(ctx, in.Files, Only(changes, func(c Change) bool { return c.To.Exists() }))
}

func (s server) pack(ctx context.Context, in PackRequest, _ io.Reader, w io.Writer) (bool, error) {
	r, err := s.open(ctx, in.Part)
	if err != nil {
		return false, err
	}
	haves, err := r.Existing(ctx, in.Haves)
	if err != nil {
		return false, err
	}
	lines, err := r.Reachable(ctx, in.Wants, haves)
	if err != nil {
		return false, err
	}
	// The host checks this too, but only after it has unpacked all.
	objects, err := r.Describe(ctx, IDs(lines))
	if err := cmp.Or(err, CheckSize(objects)); err != nil {
		return false, err
	}
	return true, Given(r.Git("pack-objects", "--quiet", "--stdout", "--no-reuse-delta", "--window=0"), lines, "\n").Into(ctx, w)
}

func (s server) put(_ context.Context, dir string, archive io.Reader, _ io.Writer) (bool, error) {
	if err := os.MkdirAll(s.path(dir), 0o777); err != nil {
		return false, err
	}
	root, err := os.OpenRoot(s.path(dir))
	if err != nil {
		return false, err
	}
	return true, errors.Join(Unpack(archive, root, nil), root.Close())
}

// get names each entry of its archive after the last part of the path that was asked for.
func (s server) get(_ context.Context, in GetRequest, _ io.Reader, w io.Writer) (bool, error) {
	archive := tar.NewWriter(w)
	for _, name := range in.Paths {
		source, err := filepath.EvalSymlinks(s.path(name))
		if errors.Is(err, fs.ErrNotExist) && in.IfThere {
			continue
		}
		if err == nil {
			err = Pack(archive, source, path.Base(s.path(name)), func(name string) bool { return path.Base(name) == ".git" })
		}
		if err != nil {
			return false, err
		}
	}
	return true, archive.Close()
}

func (s server) dump(ctx context.Context, parts []string, _ io.Reader, w io.Writer) (bool, error) {
	archive := tar.NewWriter(w)
	err := filepath.WalkDir(s.dir, func(file string, entry fs.DirEntry, err error) error {
		if strings.HasSuffix(file, "/.git/objects") {
			return fs.SkipDir
		}
		if err == nil {
			err = packOne(archive, file, strings.TrimPrefix(file, s.dir+"/"), entry)
		}
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) { // the agent may be at work
			return nil
		}
		return err
	})
	for _, part := range parts {
		if _, absent := os.Lstat(filepath.Join(s.path(part), ".git")); err == nil && absent == nil {
			err = s.dumpObjects(ctx, part, archive)
		}
	}
	return true, cmp.Or(err, archive.Close())
}

func (s server) dumpObjects(ctx context.Context, part string, archive *tar.Writer) error {
	r, err := s.open(ctx, part)
	if err != nil {
		return err
	}
	objects, err := r.AllObjects(ctx)
	if err != nil {
		return err
	}
	ids := make([]OID, len(objects))
	for i, object := range objects {
		ids[i] = object.OID
	}
	return r.Read(ctx, ids, func(object Object, content io.Reader) error {
		name := fmt.Sprintf("the %s %.12s in %s", object.Type, object.OID, path.Join(part, ".git"))
		if err := archive.WriteHeader(&tar.Header{Name: name, Size: object.Size, Format: tar.FormatGNU}); err != nil {
			return err
		}
		_, err := io.Copy(archive, content)
		return err
	})
}

func (s server) isDir(_ context.Context, name string) (bool, error) {
	info, err := os.Stat(s.path(name))
	return err == nil && info.IsDir(), nil
}

func (s server) remove(_ context.Context, paths []string) (err error) {
	for _, name := range paths {
		if failure := os.Remove(s.path(name)); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
