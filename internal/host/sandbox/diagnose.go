package sandbox

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/moby/moby/api/pkg/stdcopy"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/host/compose"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// The part of a container's log that an error quotes.
const (
	logLines = "15"
	logBytes = 4 << 10
)

// The engine learns of a container's exit a moment after the commands in it die.
const exitLooks = 3

// exitInterval lies between two looks. It is a variable for the tests, whose engine has no such delay.
var exitInterval = 100 * time.Millisecond

// failStart stops an agent that this `up` has started, and returns cause, or the log of a container that has exited.
func (s *Sandbox) failStart(ctx context.Context, in applied, cause error) error {
	cause = cmp.Or(s.watchForExit(ctx, in), cause)
	if agent := in.created.Container(plan.Agent); !agent.Running() {
		return errors.Join(cause, s.stop(context.WithoutCancel(ctx), agent))
	}
	return cause
}

// watchForExit returns an error that quotes the log of a container that has exited since
// it was created, or of an agent whose new command has failed.
func (s *Sandbox) watchForExit(ctx context.Context, in applied) error {
	for range exitLooks {
		if err := sleep(ctx, exitInterval); err != nil {
			return err
		}
		for _, wanted := range in.Containers {
			before := in.created.Container(wanted.Name)
			now, err := s.docker.Inspect(ctx, before.ID)
			if err != nil {
				return err
			}
			if now.Status() == "exited" || now.Status() == "restarting" || now.RestartCount > before.RestartCount {
				return s.explainExit(ctx, now)
			}
		}
	}
	if !in.startsCommand() {
		return nil
	}
	agent, err := s.docker.Inspect(ctx, in.created.Container(plan.Agent).ID)
	if status := s.agentState(ctx, agent).ExitStatus; status != nil && *status != 0 {
		return fmt.Errorf("the agent's command ended with status %d%s\nIf it needs a terminal, start it with %s", *status, s.quoteLog(ctx, agent), s.command("run"))
	}
	return err
}

// explainExit also stops the container from restarting for ever.
func (s *Sandbox) explainExit(ctx context.Context, c engine.Container) error {
	summary := "the " + c.Service() + " exited"
	switch {
	case c.State.OOMKilled:
		summary += " for lack of memory"
	case !c.Running(): // a restart resets the status
		summary += fmt.Sprintf(" with status %d", c.State.ExitCode)
	}
	summary += s.quoteLog(ctx, c) // before the stop, or the log might end with that
	return errors.Join(errors.New(summary), s.stop(ctx, c))
}

// quoteLog returns the end of a container's log, to follow a sentence.
func (s *Sandbox) quoteLog(ctx context.Context, c engine.Container) string {
	var log bytes.Buffer
	stream, err := s.docker.API.ContainerLogs(ctx, c.ID, client.ContainerLogsOptions{ShowStdout: true, ShowStderr: true, Tail: logLines})
	if err == nil {
		defer func() { _ = stream.Close() }()
		_, err = stdcopy.StdCopy(&log, &log, stream)
	}
	if err != nil {
		return ". Its log cannot be read: " + err.Error()
	}
	text := strings.TrimSpace(string(log.Bytes()[max(0, log.Len()-logBytes):]))
	if text == "" {
		return ", and its log is empty"
	}
	return ". Its log ends:\n  " + strings.ReplaceAll(termtext.EscapeLines(text), "\n", "\n  ")
}

// explainCreation adds the fix to an error of Compose's.
func explainCreation(project compose.Managed, err error) error {
	for _, c := range project.Containers {
		for _, mount := range c.Mounts {
			_, rest, named := strings.Cut(err.Error()+"\n", "does not exist: "+path.Join(project.CopyDir, mount.Source))
			if mount.Kind == plan.Subpath && named && strings.ContainsAny(rest[:1], " \r\n\"") {
				return fmt.Errorf("the %s mounts %s, which is not in the private copy. If it is new, run `postern sync`; if git ignores it, "+
					"list it under agent.copy first. To mount your own folder there, give the mount the flag `unsafe`", c.Name, mount.Source)
			}
		}
	}
	return withAdvice(fmt.Errorf("creating the containers: %w", err))
}

const (
	unseenPath = "The path exists here, but the engine cannot see it: it runs on another machine, or in a virtual one " +
		"that does not share the folder. Share the folder in the engine's settings, or run Postern where the engine is."
	takenPort = "Free that port, or choose another in agent.ports, as in \"8080:3000\"."
)

// advice holds the fix for what the engine and Compose are known to say. They have no error types for these.
var advice = []struct{ phrase, fix string }{
	{"bind source path does not exist", unseenPath},
	{"mounts denied", unseenPath},
	{"port is already allocated", takenPort},
	{"address already in use", takenPort},
	{"declared as external", "Create the network that network.external names, or remove that key."},
}

// withAdvice adds the fix to an error of the engine's, if it is a known one.
func withAdvice(err error) error {
	text := strings.ToLower(err.Error())
	for _, known := range advice {
		if strings.Contains(text, known.phrase) {
			return fmt.Errorf("%w\n%s", err, known.fix)
		}
	}
	return err
}
