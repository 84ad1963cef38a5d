// Package demo shows Postern's whole job against a stand-in for the internet. It
// runs the postern binary as a user would, gathers evidence from the agent, the
// stand-in and the gateway's log, removes what it made, and then judges the evidence.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/standin"
)

// The stand-in answers for all three hosts; only the policy tells them apart.
const (
	apiHost     = "api.example.test"
	relayedHost = "docs.example.test"
	refusedHost = "evil.example.test"

	keyVariable = "API_KEY"
)

const (
	// patience bounds each wait for something that should take a moment.
	patience = time.Minute
	// cleanUpTimeout bounds the removal of all that the demo made.
	cleanUpTimeout = 3 * time.Minute
)

// Options configures Run.
type Options struct {
	// Executable is the path of the postern binary.
	Executable string
	// Out gets the screen of results, and Progress a line for each slow step.
	Out, Progress io.Writer
	// Color allows ANSI colours in Out.
	Color bool
}

// Run shows the demo in containers, or through the proxy when there is no engine
// to use. It fails if a check does. It cleans up even after ctx has ended.
func Run(ctx context.Context, opts Options) error {
	found, err := gather(ctx, opts)
	if found == nil {
		return err
	}
	steps := judge(found)
	_, writeErr := io.WriteString(opts.Out, screen(found, steps, opts.Color))
	return errors.Join(failures(steps), writeErr, err)
}

// run is one run of the demo.
type run struct {
	Options
	// name is that of the sandbox, and is in the name of all else that the run makes.
	name     string
	dir      string
	key      string
	identity standin.Identity
	cleanUps []func(context.Context) error
}

// gather returns evidence along with an error when only the cleaning up failed.
func gather(ctx context.Context, opts Options) (found *evidence, err error) {
	docker, endpoint, noEngine := findEngine(ctx)
	if noEngine != nil && engineFault(noEngine) == nil {
		return nil, noEngine
	}
	r := &run{Options: opts, name: "demo-" + randomText(8), key: "sk-real-" + randomText(24)}
	if r.identity, err = standin.NewIdentity(apiHost, relayedHost, refusedHost); err != nil {
		return nil, err
	}
	if r.dir, err = os.MkdirTemp(tempRoot(endpoint), "postern-"+r.name+"-"); err != nil {
		return nil, err
	}
	r.atEnd(func(context.Context) error { return os.RemoveAll(r.dir) })
	defer func() { err = errors.Join(err, r.cleanUp(ctx)) }()

	if noEngine != nil {
		r.say("Running without containers, because %v", noEngine)
		return r.throughProxy(ctx, noEngine)
	}
	return r.inContainers(ctx, docker)
}

func findEngine(ctx context.Context) (*engine.Engine, engine.Endpoint, error) {
	docker, err := engine.New(keyVariable)
	if err != nil {
		return nil, "", err
	}
	endpoint := docker.Endpoint
	err = endpoint.RequireLocal()
	if err == nil {
		_, err = docker.Info(ctx)
	}
	if err == nil {
		_, err = docker.Compose(ctx)
	}
	return docker, endpoint, err
}

// engineFault returns the engine package's own reason within err, or nil.
func engineFault(err error) error {
	for _, reason := range []error{engine.ErrNoDocker, engine.ErrNoDaemon, engine.ErrNoPermission, engine.ErrNoCompose, engine.ErrRemote} {
		if errors.Is(err, reason) {
			return reason
		}
	}
	return nil
}

// tempRoot returns a folder that the engine can mount from. One whose socket is in
// the home folder runs in a virtual machine, which may be given nothing else.
func tempRoot(endpoint engine.Endpoint) string {
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(endpoint.Socket(), home+"/") {
		return home
	}
	if dir, err := filepath.Abs(os.TempDir()); err == nil {
		return dir
	}
	return os.TempDir()
}

func randomText(length int) string { return strings.ToLower(rand.Text()[:length]) }

func (r *run) say(format string, args ...any) { fmt.Fprintf(r.Progress, format+"\n", args...) }

func (r *run) path(name string) string { return filepath.Join(r.dir, name) }

// atEnd adds a step to the cleaning up. The last one added runs first.
func (r *run) atEnd(step func(context.Context) error) { r.cleanUps = append(r.cleanUps, step) }

func (r *run) cleanUp(interruptible context.Context) error {
	r.say("Removing what the demo made")
	ctx, cancel := context.WithTimeout(context.WithoutCancel(interruptible), cleanUpTimeout)
	defer cancel()
	var err error
	for _, step := range slices.Backward(r.cleanUps) {
		err = errors.Join(err, step(ctx))
	}
	if err == nil {
		return nil
	}
	err = fmt.Errorf("cleaning up failed; what is left has %s in its name: %w", r.name, err)
	if interruptible.Err() != nil {
		r.say("%v", err) // the caller reports only the interruption
	}
	return err
}

// postern prepares a command of the binary on the run's own configuration and state.
func (r *run) postern(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, r.Executable, args...)
	cmd.Dir = r.dir
	cmd.Env = append(cmd.Environ(), "XDG_STATE_HOME="+r.path("state"), keyVariable+"="+r.key)
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = patience
	return shielded(cmd)
}
