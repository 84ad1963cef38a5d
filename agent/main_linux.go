package agent

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/postern-sandbox/postern/agent/internal/rootfs"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// keeperUID owns all that the init and `enter` read. It is not root, because the
// workload may be.
const keeperUID = contract.GatewayUID

// exitError ends a command with a status, and with a message if err is set.
type exitError struct {
	status int
	err    error
}

func (e exitError) Error() string { return fmt.Sprintf("exit status %d: %v", e.status, e.err) }

func usage(text string) error { return exitError{2, errors.New("usage: postern " + text)} }

// Main runs `postern ARGS`, where Handles(ARGS[0]), and returns its exit status.
func Main(args []string) int {
	err := dispatch(args)
	if err == nil {
		return 0
	}
	exit := exitError{1, err}
	errors.As(err, &exit)
	if exit.err != nil {
		report(exit.err)
	}
	return exit.status
}

func dispatch(args []string) error {
	if err := privilege.Shield(); err != nil {
		return err
	}
	commands := map[string]func([]string) error{
		"init": runInit, "enter": enter, "signal": sendSignal, "ready": ready, "state": printState,
		"prepare-image": prepareImage, "sidecar": runSidecar, "dind": runDind, "channel": runChannel,
		"expose": expose, "self-check": selfCheck, "workspace": serveWorkspace, "lfs": runLFS,
	}
	if len(args) == 0 || commands[args[0]] == nil {
		return usage("init|enter|signal|ready|state|prepare-image|sidecar|dind|channel|expose|self-check")
	}
	return commands[args[0]](args[1:])
}

func report(message any) { fmt.Fprintln(os.Stderr, "postern:", message) }

// newFlags returns a set that leaves the reporting of errors to its caller.
func newFlags() *flag.FlagSet {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	return flags
}

// ready succeeds once the workload may run and its traffic reaches the gateway.
func ready(args []string) error {
	wait, err := waitFlag("ready", args)
	if err != nil {
		return err
	}
	spec, err := contract.ParseAgentSpec(os.Getenv(contract.AgentSpecVar))
	if err != nil {
		return err
	}
	return retry(wait, func() error {
		if err := link.Online(context.Background(), spec.Link); err != nil {
			return err
		}
		_, err := readWorkload(contract.RunDir)
		return err
	})
}

func waitFlag(command string, args []string) (time.Duration, error) {
	flags := newFlags()
	wait := flags.Duration("wait", 0, "")
	if flags.Parse(args) != nil || flags.NArg() > 0 {
		return 0, usage(command + " [--wait DURATION]")
	}
	return *wait, nil
}

// retry calls try until it succeeds or wait is over, and at least once.
func retry(wait time.Duration, try func() error) error {
	return retryEvery(25*time.Millisecond, wait, try)
}

func retryEvery(pause, wait time.Duration, try func() error) error {
	deadline := time.Now().Add(wait)
	for {
		if err := try(); err == nil || !time.Now().Before(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// prepareImage is the last step of building an agent's image.
func prepareImage(args []string) error {
	if len(args) == 0 {
		args = []string{os.Getenv(contract.ImageStartVar)}
	}
	var process rootfs.Process
	if len(args) != 1 || json.Unmarshal([]byte(args[0]), &process) != nil {
		return usage(`prepare-image '{"entrypoint":[...],"cmd":[...]}' (or with that JSON in $` + contract.ImageStartVar + ")")
	}
	// A Dockerfile's RUN in exec form is the first process of its container.
	if os.Getpid() != 1 || os.Geteuid() != 0 {
		return errors.New("`prepare-image` replaces files in /etc, so it runs only as root in a Dockerfile's RUN [...] step")
	}
	if err := runSteps(os.Getenv(contract.ImageStepsVar), os.Stdout); err != nil {
		return err
	}
	return rootfs.Prepare("/", process, keeperUID, func(err error) { report(err) })
}
