package workcopy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// applyVar makes the test binary apply the work of the world in that folder, and nothing else.
const applyVar = "WORKCOPY_TEST_APPLY"

func TestMain(m *testing.M) {
	for name, value := range map[string]string{
		"GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.DevNull, "XDG_CONFIG_HOME": "/nonexistent",
		"GIT_AUTHOR_NAME": "Test", "GIT_AUTHOR_EMAIL": "test@example.test", "GIT_COMMITTER_NAME": "Test", "GIT_COMMITTER_EMAIL": "test@example.test",
		"GIT_CEILING_DIRECTORIES": os.TempDir(),
	} {
		_ = os.Setenv(name, value)
	}
	if dir := os.Getenv(applyVar); dir != "" {
		if _, err := worldIn(nil, dir).Apply(context.Background(), ApplyOptions{Confirm: agree}); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	m.Run()
}

const realKey = "sk-real-0123456789abcdef"

// world is a folder, and a copy of it that is served in this process.
type world struct {
	*Copy
	t            testing.TB
	dir, sandbox string
	said         *strings.Builder
}

func worldIn(t testing.TB, dir string) *world {
	w := &world{t: t, dir: dir, sandbox: filepath.Join(dir, "sandbox"), said: &strings.Builder{}}
	w.Copy = &Copy{Name: "box", Folder: filepath.Join(dir, "folder"), StateDir: filepath.Join(dir, "state"), FoldersDir: filepath.Join(dir, "folders"),
		Secrets: map[string]Secret{"API_KEY": {Value: realKey, Placeholder: "placeholder-of-api-key"}}, Progress: w.said}
	w.Dial = func(context.Context) (io.ReadWriteCloser, error) {
		return connectTo(func(stream io.ReadWriter) { _ = checkout.Serve(context.Background(), w.sandbox, stream) })
	}
	return w
}

// pipes is one end of a connection.
type pipes struct {
	io.ReadCloser
	io.WriteCloser
	ended chan struct{}
}

func (p pipes) Close() error {
	_, _ = p.WriteCloser.Close(), p.ReadCloser.Close()
	if p.ended != nil {
		<-p.ended
	}
	return nil
}

func connectTo(serve func(io.ReadWriter)) (io.ReadWriteCloser, error) {
	fromHost, toServer, err := os.Pipe()
	fromServer, toHost, otherErr := os.Pipe()
	host, server := pipes{fromServer, toServer, make(chan struct{})}, pipes{fromHost, toHost, nil}
	go func() {
		serve(server)
		_ = server.Close()
		close(host.ended)
	}()
	return host, errors.Join(err, otherErr)
}

// quickTests are those that have a world under -short too.
var quickTests = []string{"TestTheCopyHasYourStateAndNothingElse", "TestApplyMergesWhenYouHaveMovedOn", "TestAConflictChangesNeitherSide"}

// newWorld runs script in an empty folder.
func newWorld(t testing.TB, script string) *world {
	t.Helper()
	if testing.Short() && !slices.Contains(quickTests, t.Name()) {
		t.Skip("runs git some thousand times")
	}
	dir, err := filepath.EvalSymlinks(t.TempDir())
	check(t, err)
	w := worldIn(t, dir)
	check(t, errors.Join(os.Mkdir(w.Folder, 0o755), os.Mkdir(w.sandbox, 0o755)))
	w.you(script)
	return w
}

// repo makes a repository with a, b and src/c, of five lines each.
const repo = `git init -qb main; mkdir -p src; for f in a b src/c; do seq 5 | sed "s|^|$f |" >$f; done; git add -A; git commit -qm first
`

// copied is a world whose copy has been made.
func copied(t testing.TB, script string) *world {
	t.Helper()
	w := newWorld(t, script)
	w.create()
	return w
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func shell(t testing.TB, dir, script string) string {
	t.Helper()
	cmd := exec.Command("bash", "-euc", script)
	cmd.Dir = dir
	var stderr strings.Builder
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("in %s: %s: %v\n%s%s", filepath.Base(dir), script, err, output, &stderr)
	}
	return strings.TrimSuffix(string(output), "\n")
}

func (w *world) you(script string) string   { w.t.Helper(); return shell(w.t, w.Folder, script) }
func (w *world) agent(script string) string { w.t.Helper(); return shell(w.t, w.sandbox, script) }

func (w *world) create() { w.t.Helper(); check(w.t, w.Create(w.t.Context())) }

func (w *world) sync() {
	w.t.Helper()
	_, err := w.Sync(w.t.Context(), false)
	check(w.t, err)
}

func agree(Review) error { return nil }

func (w *world) tryApply(paths ...string) error {
	_, err := w.Apply(w.t.Context(), ApplyOptions{Paths: paths, Confirm: agree})
	return err
}

func (w *world) apply(paths ...string) Review {
	w.t.Helper()
	review, err := w.Apply(w.t.Context(), ApplyOptions{Paths: paths, Confirm: agree})
	check(w.t, err)
	return review
}

func (w *world) undo() Undone {
	w.t.Helper()
	undone, err := w.Undo(w.t.Context())
	check(w.t, err)
	return undone
}

func (w *world) changes() string {
	w.t.Helper()
	changes, err := w.Changes(w.t.Context())
	check(w.t, err)
	return changes.String()
}

func (w *world) diff(opts DiffOptions) string {
	w.t.Helper()
	var text strings.Builder
	_, err := w.Diff(w.t.Context(), &text, opts)
	check(w.t, err)
	return text.String()
}

// filesOf returns the mode and content of each file under dir, but for those of git.
func filesOf(t testing.TB, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	check(t, filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		if err != nil || entry.IsDir() || entry.Name() == ".git" {
			return err
		}
		info, err := entry.Info()
		content, _ := os.Readlink(name)
		if err == nil && info.Mode().IsRegular() {
			var raw []byte
			raw, err = os.ReadFile(name)
			content = string(raw)
		}
		files[strings.TrimPrefix(name, dir+"/")] = fmt.Sprint(info.Mode(), " ", content)
		return err
	}))
	return files
}

// stateOf adds to filesOf the index, HEAD and the branches.
func stateOf(t testing.TB, dir string) map[string]string {
	t.Helper()
	state := filesOf(t, dir)
	state["(git)"] = shell(t, dir, `exec 2>/dev/null; git ls-files -s || exit 0; git symbolic-ref -q HEAD || git rev-parse HEAD; git for-each-ref refs/heads refs/tags`)
	return state
}

func (w *world) yours() map[string]string  { w.t.Helper(); return stateOf(w.t, w.Folder) }
func (w *world) agents() map[string]string { w.t.Helper(); return stateOf(w.t, w.sandbox) }

func same[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}

func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error; want one with %q", parts)
	}
	wantText(t, err.Error(), parts...)
}

// refused checks that do fails, and changes neither side.
func (w *world) refused(do func() error, parts ...string) {
	w.t.Helper()
	yours, agents := w.yours(), filesOf(w.t, w.sandbox)
	wantError(w.t, do(), parts...)
	same(w.t, "your folder after a refusal", w.yours(), yours)
	same(w.t, "the copy after a refusal", filesOf(w.t, w.sandbox), agents)
}

func (w *world) refusedApply(parts ...string) {
	w.t.Helper()
	w.refused(func() error { return w.tryApply() }, parts...)
}

func (w *world) refusedSync(parts ...string) {
	w.t.Helper()
	w.refused(func() error { _, err := w.Sync(w.t.Context(), false); return err }, parts...)
}

// wantNowhere fails if text is in a file or an object of the copy.
func (w *world) wantNowhere(texts ...string) {
	w.t.Helper()
	all := w.agent(`find . -type f -exec cat {} +; find . -name .git -prune | while read -r dir; do git --git-dir="$dir" cat-file --batch-all-objects --batch; done`)
	for _, text := range texts {
		if strings.Contains(all, text) {
			w.t.Fatalf("the copy holds %q", text)
		}
	}
}

// roundTrip applies, checks that undo restores all, and applies again.
func (w *world) roundTrip() Review {
	w.t.Helper()
	before := w.yours()
	review := w.apply()
	after := filesOf(w.t, w.Folder)
	w.undo()
	same(w.t, "your folder after undo", w.yours(), before)
	w.apply()
	same(w.t, "your folder after a second apply", filesOf(w.t, w.Folder), after)
	same(w.t, "what is left to apply", w.changes(), "none")
	return review
}
