// Package workcopy keeps the agent's private copy of the user's folder, and carries
// work between the two.
//
// Three snapshots decide everything: yours, the agent's, and the base, which is the
// last that both had. They are git objects in the user's repository, under
// refs/postern/SANDBOX/. All merges are made there, and either side is then moved to
// the result. The copy is hostile: the host only receives objects from it, and checks them.
package workcopy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// Copy is the private copy of one sandbox.
type Copy struct {
	// Name is the sandbox's, and Folder is the user's.
	Name, Folder string
	// Task is "" for a project's default one.
	Task string
	// StateDir is the sandbox's folder on the host. FoldersDir outlives sandboxes, and
	// holds a repository for each folder that has none.
	StateDir, FoldersDir string

	// Depth, Include and Hide are agent.depth, agent.copy and agent.hide.
	Depth         int
	Include, Hide []string
	// Secrets are by name. Create, Sync, Discard and CopyIn refuse to copy their values.
	Secrets map[string]Secret
	// Runs are patterns of the files that the configuration has this machine run or
	// obey. Apply points out a change of one.
	Runs []string

	// Dial starts checkout.Serve beside the volume. The end of its context closes the stream.
	Dial func(context.Context) (io.ReadWriteCloser, error)
	// Progress receives progress and notes.
	Progress io.Writer
}

// Secret is a configured secret.
type Secret struct {
	// Placeholder is "" if the agent has none for it.
	Value, Placeholder string
	// Command is the one that printed Value, if any. It may print another each time, so Rescan looks only for the first.
	Command []string
}

// The copy's files in StateDir.
const (
	// manifestFile exists once the first copy is whole.
	manifestFile = "copy.json"
	lockFile     = "copy.lock"
	// repositoryFile names the repository in FoldersDir, which stays the sandbox's if the folder is moved.
	repositoryFile = "copy.repository"
	// movingFile exists while the user's folder is being changed.
	movingFile = "copy.moving"
)

// Exists reports whether Create has succeeded. It does not look at the volume.
func (c *Copy) Exists() bool {
	_, err := os.Stat(filepath.Join(c.StateDir, manifestFile))
	return err == nil
}

// Recover finishes an apply or undo that was interrupted. If there was none it costs nothing.
func (c *Copy) Recover(ctx context.Context) error {
	if _, err := os.Stat(filepath.Join(c.StateDir, movingFile)); err != nil {
		return nil //nolint:nilerr // the usual case
	}
	return c.run(ctx, func(s *session) error { return s.lookAtFolder(ctx) })
}

func (c *Copy) say(format string, args ...any) {
	fmt.Fprintln(c.Progress, c.ForTask(termtext.EscapeLines(fmt.Sprintf(format, args...))))
}

// session is one command's work on the copy. It holds the sandbox's lock.
type session struct {
	*Copy
	// parts starts with the outermost repository, and has parents before what lies in them.
	parts []*part
	// connected waits for Dial, once connect has been called.
	connected func() (*checkout.Conn, error)
	conn      *checkout.Conn
	cleanups  []func() error
}

// run calls do with a session. Its error is safe for a terminal.
func (c *Copy) run(ctx context.Context, do func(*session) error) error {
	if err := os.MkdirAll(c.StateDir, 0o700); err != nil {
		return err
	}
	unlock, err := c.lock(ctx, filepath.Join(c.StateDir, lockFile))
	if err != nil {
		return err
	}
	defer unlock()
	defer func() {
		if entries, _ := os.ReadDir(c.StateDir); len(entries) == 1 { // there is no sandbox, so leave no trace of one
			_ = os.RemoveAll(c.StateDir)
		}
	}()
	s := &session{Copy: c}
	err = do(s)
	for _, cleanup := range s.cleanups {
		if failure := cleanup(); err != nil && ctx.Err() == nil {
			err = errors.Join(err, failure) // it may hold the reason
		}
	}
	if err != nil {
		return printableError{err, c.ForTask(termtext.EscapeLines(err.Error()))}
	}
	return nil
}

func (c *Copy) lock(ctx context.Context, file string) (unlock func(), _ error) {
	lock := flock.New(file, flock.SetPermissions(0o644))
	patient := time.AfterFunc(3*time.Second, func() { c.say("Waiting for another postern command to finish with %s", c.Folder) })
	defer patient.Stop()
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return nil, err
	}
	return func() { _ = lock.Close() }, nil
}

// connect starts the server, which takes a while, and does not wait for it.
func (s *session) connect(ctx context.Context) {
	var stream io.ReadWriteCloser
	var dialing errgroup.Group
	s.conn = nil
	dialing.Go(func() (err error) {
		stream, err = s.Dial(ctx)
		return err
	})
	s.connected = func() (*checkout.Conn, error) {
		if err := dialing.Wait(); err != nil || s.conn != nil {
			return s.conn, err
		}
		s.conn = checkout.NewConn(stream)
		return s.conn, nil
	}
	s.cleanups = append(s.cleanups, func() error {
		if dialing.Wait() != nil {
			return nil //nolint:nilerr // there is nothing to close
		}
		return stream.Close()
	})
}

// look takes all three snapshots of every part. A part that the copy lacks has only yours.
func (s *session) look(ctx context.Context) error {
	s.connect(ctx)
	if err := s.lookAtFolder(ctx); err != nil {
		return err
	}
	return s.lookAtCopy(ctx)
}

// lookAtWork is look for a command that needs the copy and the paths to exist. It drops the parts that the copy lacks.
func (s *session) lookAtWork(ctx context.Context, paths selection) error {
	if err := s.look(ctx); err != nil {
		return err
	}
	if s.root().survey.Absent {
		return errNoCopy
	}
	s.parts = s.copiedParts()
	return s.requireKnown(ctx, paths)
}

var errNoCopy = errors.New("the sandbox has no copy of your folder: `postern run` or `postern sync` makes one")

func (s *session) root() *part { return s.parts[0] }

func (s *session) copiedParts() (parts []*part) {
	for _, p := range s.parts {
		if !p.survey.Absent && !p.survey.Plain {
			parts = append(parts, p)
		}
	}
	return parts
}

// idle fails if your folder is in the middle of a git operation, or with agentToo if the copy is.
func (s *session) idle(agentToo bool) error {
	for _, p := range s.parts {
		if p.status.Busy != "" {
			return Diverged(fmt.Sprintf("%s is in progress in %s: finish or abort it first (`git status` says how)", p.status.Busy, p.Top))
		}
		if agentToo && p.survey.Busy != "" && !p.filesOnly {
			return Diverged(fmt.Sprintf("%s is in progress in the agent's %s: have it finished or aborted there, "+
				"or take the work as it is with `postern apply --branch NAME`", p.survey.Busy, p.inSandbox()))
		}
	}
	return nil
}

// Diverged says why the two sides cannot be merged as they are. Nothing has been changed.
type Diverged string

func (d Diverged) Error() string { return string(d) }
