// Package checkout reads and changes a git work tree by way of the git program. It
// runs at both ends of the private copy: on the user's folder, and beside the
// sandbox's volume, where Serve answers the host.
package checkout

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

// maxOutput bounds what is kept of a git command's output.
const maxOutput = 256 << 20

// OID is the ID of a git object. The empty one stands for no object.
type OID string

var oidPattern = regexp.MustCompile(`^([0-9a-f]{40}|[0-9a-f]{64})$`)

// Valid reports whether o is spelled as a full ID, and so is safe among git's arguments.
func (o OID) Valid() bool { return oidPattern.MatchString(string(o)) }

// Repo is a repository with a work tree.
type Repo struct {
	// Top is the root of the work tree, and Prefix the subfolder that counts: "" or "name/".
	// Every path and tree that a Repo takes or returns starts at that subfolder.
	Top, Prefix string
	// GitDir is the work tree's own, and CommonDir is shared with other work trees.
	GitDir, CommonDir string
	// Format is the hash function: sha1 or sha256.
	Format string
	// Config is the repository's configuration, from all its files.
	Config Config
	// LFS is set if large files stand for pointers in this work tree. Postern converts
	// them itself, so that no filter has to run.
	LFS bool

	overrides Config
	env       []string
}

// Setting is an entry of git's configuration.
type Setting struct{ Key, Value string }

// Config is a list of settings, of which the last of a key counts.
type Config []Setting

// Get returns the value of key, which is spelled as `git config --list` does.
func (c Config) Get(key string) string {
	for _, setting := range slices.Backward(c) {
		if setting.Key == key {
			return setting.Value
		}
	}
	return ""
}

// Names returns each NAME that has a key SECTION.NAME.VARIABLE for one of variables.
func (c Config) Names(section string, variables ...string) (names []string) {
	for _, setting := range c {
		rest, inSection := strings.CutPrefix(setting.Key, section+".")
		dot := strings.LastIndexByte(rest, '.')
		if inSection && dot >= 0 && slices.Contains(variables, rest[dot+1:]) && !slices.Contains(names, rest[:dot]) {
			names = append(names, rest[:dot])
		}
	}
	return names
}

// Filters returns the names of the configured filters.
func (c Config) Filters() []string { return c.Names("filter", "clean", "smudge", "process") }

// Open returns the repository gitDir with the work tree top. The git commands that it
// runs start no hook, monitor, merge driver or LFS filter.
func Open(ctx context.Context, top, gitDir string) (*Repo, error) {
	r := &Repo{Top: top, GitDir: gitDir}
	settings, err := r.Git("config", "--list", "-z").Records(ctx)
	if err != nil {
		return nil, err
	}
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "\n")
		r.Config = append(r.Config, Setting{key, value})
	}
	r.overrides = Config{
		{"core.hooksPath", os.DevNull}, {"core.fsmonitor", "false"}, {"core.safecrlf", "false"},
		{"core.protectHFS", "true"}, {"core.protectNTFS", "true"}, {"core.splitIndex", "false"},
		{"core.quotePath", "false"}, {"core.useReplaceRefs", "false"}, {"protocol.allow", "never"},
		{"merge.directoryRenames", "false"}, {"merge.renormalize", "false"}, {"log.showSignature", "false"},
		{"i18n.commitEncoding", "UTF-8"}, {"i18n.logOutputEncoding", "UTF-8"},
	}
	r.LFS = slices.Contains(r.Config.Filters(), "lfs")
	r.disableFilter("lfs")
	for _, name := range r.Config.Names("merge", "driver") {
		r.overrides = append(r.overrides, Setting{"merge." + name + ".driver", "git merge-file --quiet %A %O %B"})
	}
	lines, err := r.Git("rev-parse", "--path-format=absolute", "--git-dir", "--git-common-dir", "--show-object-format").Lines(ctx)
	if err != nil {
		return nil, err
	}
	if len(lines) != 3 {
		return nil, fmt.Errorf("git cannot work in %q, whose path holds a line break: rename it", top)
	}
	r.GitDir, r.CommonDir, r.Format = lines[0], lines[1], lines[2]
	return r, nil
}

func (r *Repo) disableFilter(name string) {
	for _, variable := range []string{"clean", "smudge", "process"} {
		r.overrides = append(r.overrides, Setting{"filter." + name + "." + variable, ""})
	}
	r.overrides = append(r.overrides, Setting{"filter." + name + ".required", "false"})
}

// Dir is the folder that paths start at.
func (r *Repo) Dir() string { return filepath.Join(r.Top, r.Prefix) }

// EmptyTree is the tree with nothing in it, which every repository has.
func (r *Repo) EmptyTree() OID {
	if r.Format == "sha256" {
		return "6ef19b41225c5369f1c104d45d8d85efa9b057b53b14b4b9b939dd74decc5321"
	}
	return "4b825dc642cb6eb9a060e54bf8d69288fbee4904"
}

// orZero spells "no object" as git does.
func (r *Repo) orZero(o OID) OID { return cmp.Or(o, OID(strings.Repeat("0", len(r.EmptyTree())))) }

// With returns r with further variables for each git command.
func (r *Repo) With(env ...string) *Repo {
	with := *r
	with.env = slices.Concat(r.env, env)
	return &with
}

// WithoutIndex returns r for a command that would read a large index and make no use of it.
func (r *Repo) WithoutIndex() *Repo {
	return r.With("GIT_INDEX_FILE=" + filepath.Join(r.StateDir(), "no-index"))
}

// Command is a git command that has not run yet.
type Command struct {
	dir       string
	args, env []string
	stdin     io.Reader
}

// Git prepares a command in dir that finds its repository, if any, by itself.
func Git(dir string, args ...string) Command {
	// Postern may have been started by a hook, whose variables name a repository and an index.
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "GIT_") && !inheritedVariable.MatchString(entry)
	})
	return Command{dir: dir, args: args, env: append(env, "LC_ALL=C", "GIT_OPTIONAL_LOCKS=0", "GIT_NO_LAZY_FETCH=1", "GIT_FLUSH=0")}
}

var inheritedVariable = regexp.MustCompile(`^GIT_(CONFIG_(GLOBAL|SYSTEM|NOSYSTEM)|(AUTHOR|COMMITTER)_(NAME|EMAIL)|EXEC_PATH|CEILING_DIRECTORIES)=`)

// Git prepares a command on r, which runs at the top of the work tree.
func (r *Repo) Git(args ...string) Command {
	c := Git(r.Top, args...)
	c.env = append(c.env, "GIT_DIR="+r.GitDir, "GIT_WORK_TREE="+r.Top, fmt.Sprint("GIT_CONFIG_COUNT=", len(r.overrides)))
	for i, setting := range r.overrides {
		c.env = append(c.env, fmt.Sprintf("GIT_CONFIG_KEY_%d=%s", i, setting.Key), fmt.Sprintf("GIT_CONFIG_VALUE_%d=%s", i, setting.Value))
	}
	c.env = append(c.env, r.env...)
	return c
}

// Reading returns c with stdin as its standard input.
func (c Command) Reading(stdin io.Reader) Command {
	c.stdin = stdin
	return c
}

// Given returns c with items on its standard input, each followed by end.
func Given[S ~string](c Command, items []S, end string) Command {
	var text strings.Builder
	for _, item := range items {
		text.WriteString(string(item))
		text.WriteString(end)
	}
	return c.Reading(strings.NewReader(text.String()))
}

// Error is a git command that ran and failed.
type Error struct {
	Command string
	Status  int
	Stderr  string
}

func (e *Error) Error() string {
	return fmt.Sprintf("git %s: %s", e.Command, cmp.Or(e.Stderr, fmt.Sprint("exit status ", e.Status)))
}

// Answered reports whether err is status 1, by which some commands say "no".
func Answered(err error) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && failure.Status == 1
}

// Stream runs c and hands its output to read. If read fails, c is ended.
func (c Command) Stream(ctx context.Context, read func(*bufio.Reader) error) error {
	running, stop := context.WithCancel(ctx)
	defer stop()
	var stderr firstBytes
	cmd := exec.CommandContext(running, "git", c.args...)
	cmd.Dir, cmd.Env, cmd.Stdin, cmd.Stderr = c.dir, c.env, c.stdin, &stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) } // git then removes its locks
	cmd.WaitDelay = 5 * time.Second
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	readErr := read(bufio.NewReaderSize(stdout, 64<<10))
	if readErr != nil {
		stop()
		_ = stdout.Close()
	}
	err = cmd.Wait()
	switch status := cmd.ProcessState.ExitCode(); {
	case err != nil && ctx.Err() != nil:
		return context.Cause(ctx)
	case status > 0, status < 0 && readErr == nil:
		return &Error{Command: c.args[0], Status: status, Stderr: strings.TrimSpace(string(stderr))}
	}
	return cmp.Or(readErr, err)
}

// firstBytes keeps the start of what is written to it.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), 2048-len(*b))]...)
	return len(p), nil
}

// Into runs c with w as its standard output.
func (c Command) Into(ctx context.Context, w io.Writer) error {
	return c.Stream(ctx, func(output *bufio.Reader) error {
		_, err := io.Copy(w, output)
		return err
	})
}

// Run runs c, and drops its output.
func (c Command) Run(ctx context.Context) error { return c.Into(ctx, io.Discard) }

// Output runs c and returns what it printed, also if it fails.
func (c Command) Output(ctx context.Context) (string, error) {
	var text strings.Builder
	err := c.Stream(ctx, func(output *bufio.Reader) error {
		n, err := io.Copy(&text, io.LimitReader(output, maxOutput))
		if n == maxOutput {
			return fmt.Errorf("git %s printed more than %d MiB, which is the limit", c.args[0], maxOutput>>20)
		}
		return err
	})
	return text.String(), err
}

// OID runs a command that prints one ID.
func (c Command) OID(ctx context.Context) (OID, error) {
	text, err := c.Output(ctx)
	return OID(strings.TrimSpace(text)), err
}

// Lines runs c and returns the lines that it printed.
func (c Command) Lines(ctx context.Context) ([]string, error) { return c.split(ctx, "\n") }

// Records is Lines for a command that ends each with NUL.
func (c Command) Records(ctx context.Context) ([]string, error) { return c.split(ctx, "\x00") }

func (c Command) split(ctx context.Context, end string) ([]string, error) {
	text, err := c.Output(ctx)
	if text == "" {
		return nil, err
	}
	return strings.Split(strings.TrimSuffix(text, end), end), err
}
