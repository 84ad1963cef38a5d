// Package demo shows Postern's whole job against a stand-in for the internet. It runs the
// postern binary as a user would, collects what the agent, the stand-in and the gateway
// each saw, removes what it made, and then checks and prints each step.
package demo

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/config"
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
	// waitTimeout bounds each wait for something that should take a moment.
	waitTimeout = time.Minute
	// cleanUpTimeout bounds the removal of all that the demo made.
	cleanUpTimeout = 3 * time.Minute
)

// Options configures Run.
type Options struct {
	// Executable is the path of the postern binary.
	Executable string
	// Out gets the results, and Progress a line for each slow step.
	Out, Progress io.Writer
	// Color allows ANSI colours in Out.
	Color bool
}

// run is one run of the demo.
type run struct {
	Options
	evidence
	// name is that of the sandbox, and is in the name of all else that the run makes.
	name     string
	dir      string
	identity standin.Identity
	cleanUps []func(context.Context) error
}

// Run shows the demo in containers, or through the proxy when there is no engine
// to use. It fails if a check does. It cleans up even after ctx has ended.
func Run(ctx context.Context, opts Options) (err error) {
	r := &run{Options: opts, name: "demo-" + randomText(8)}
	r.key = "sk-real-" + randomText(24)
	docker, unusable := findEngine(ctx)
	r.noEngine = engineFault(unusable)
	if unusable != nil && r.noEngine == nil {
		return unusable
	}
	if r.identity, err = standin.NewIdentity(apiHost, relayedHost, refusedHost); err != nil {
		return err
	}
	if r.dir, err = os.MkdirTemp("", "postern-"+r.name+"-"); err != nil {
		return err
	}
	r.atEnd(func(context.Context) error { return os.RemoveAll(r.dir) })
	if unusable != nil {
		r.say("Running without containers, because %v", unusable)
		err = r.throughProxy(ctx)
	} else {
		err = r.inContainers(ctx, docker)
	}
	cleanUpErr := r.cleanUp(ctx)
	if err == nil {
		err = r.report(opts.Out, opts.Color)
	}
	return errors.Join(err, cleanUpErr)
}

func findEngine(ctx context.Context) (*engine.Engine, error) {
	docker, err := engine.New(keyVariable)
	if err == nil {
		err = docker.Endpoint.RequireLocal()
	}
	if err == nil {
		_, err = docker.Info(ctx)
	}
	if err == nil {
		_, err = docker.Compose(ctx)
	}
	return docker, err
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

func randomText(length int) string { return strings.ToLower(rand.Text()[:length]) }

func (r *run) say(format string, args ...any) { fmt.Fprintf(r.Progress, format+"\n", args...) }

func (r *run) path(name string) string { return filepath.Join(r.dir, name) }

// atEnd adds a step to the clean-up. The last one added runs first.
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
// The terminal's Ctrl-C does not reach it, so that the demo can end things in order.
func (r *run) postern(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, r.Executable, args...)
	cmd.Dir = r.dir
	cmd.Env = append(cmd.Environ(), "XDG_STATE_HOME="+r.path("state"), keyVariable+"="+r.key)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = waitTimeout
	return cmd
}

// Every name is in dns.hosts and the only name server is the stand-in, so nothing
// is sent anywhere else. The debug level gives a key the most chances to be logged.
const configFormat = `version: 1
name: %[1]s
agent: {workspace: project}
secrets:
  %[2]s: {hosts: ["%[3]s:%[7]d"]}
egress:
  default: deny
  rules:
    - allow: ["%[3]s:%[7]d", "%[4]s:%[7]d"]
      private: %[8]t
dns:
  upstreams: ["%[9]s"]
  hosts: {%[3]s: %[6]s, %[4]s: %[6]s, %[5]s: %[6]s}
network: {external: "%[10]s"}
tls: {extra_roots: [stand-in-ca.pem]}
log: {level: debug}
`

// configure writes the user's project, and a postern.yaml for a stand-in at the given
// addresses. network is the stand-in's Docker network, if it has one.
func (r *run) configure(https netip.AddrPort, dns, network string) error {
	text := fmt.Sprintf(configFormat, r.name, keyVariable, apiHost, relayedHost, refusedHost,
		https.Addr(), https.Port(), https.Addr().IsLoopback(), dns, network)
	return errors.Join(
		os.Mkdir(r.path("project"), 0o755),
		os.WriteFile(r.path("project/"+codeFile), []byte(buggyCode), 0o644),
		os.WriteFile(r.path("stand-in-ca.pem"), r.identity.Root, 0o600),
		os.WriteFile(r.path(config.FileName), []byte(text), 0o600),
	)
}

// standIn is a running stand-in.
type standIn struct {
	ready standin.Record
	// stop ends it, and returns all that has reached it.
	stop func() ([]standin.Record, error)
}

// startStandIn talks to standin.Serve through its streams, and has it listen on the two addresses.
func (r *run) startStandIn(in io.Writer, endInput func() error, out io.Reader, https, dns string) (standIn, error) {
	r.say("Starting the stand-in API")
	var s standIn
	records := json.NewDecoder(out)
	err := json.NewEncoder(in).Encode(standin.Setup{HTTPS: https, DNS: dns, Certificate: r.identity.Certificate, Key: r.identity.Key})
	if err == nil {
		err = records.Decode(&s.ready)
	}
	var arrivals []standin.Record
	var reading errgroup.Group
	reading.Go(func() error {
		for {
			var arrival standin.Record
			if err := records.Decode(&arrival); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return fmt.Errorf("the stand-in failed: %w", err)
			}
			arrivals = append(arrivals, arrival)
		}
	})
	s.stop = func() ([]standin.Record, error) {
		_ = endInput() // it may have ended already
		err := reading.Wait()
		return arrivals, err
	}
	r.atEnd(func(context.Context) error {
		_, err := s.stop()
		return err
	})
	return s, err
}

// exercise makes the agent's three requests with get, and then collects what the
// gateway has logged and the stand-in has received.
func (r *run) exercise(ctx context.Context, internet standIn, get func(host string) (response, error), readLog func() (string, error)) (err error) {
	r.responses = map[string]response{}
	for _, host := range []string{apiHost, relayedHost, refusedHost} {
		if r.responses[host], err = get(host); err != nil {
			return fmt.Errorf("the request to %s: %w", host, err)
		}
	}
	// An event is written when its connection has ended. If one is missing, its step says so.
	err = poll(ctx, func() (_ bool, err error) {
		r.log, err = readLog()
		return len(r.events()) == len(r.responses), err
	})
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	r.arrivals, err = internet.stop()
	return err
}

// poll calls check until it is done or fails, for at most waitTimeout.
func poll(ctx context.Context, check func() (done bool, err error)) error {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	for {
		if done, err := check(); done || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
	}
}
