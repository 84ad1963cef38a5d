package stack

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// The part of a container's log that an error quotes.
const (
	logLines = "15"
	logBytes = 4 << 10
)

// exitWatch is how many times to look for an exit. The engine learns of one a
// moment after the commands in the container die.
const exitWatch = 3

// watchForExit returns an error that quotes the log of a container that has exited
// since before was taken, if one has, and stops it from restarting forever.
func (s *Sandbox) watchForExit(ctx context.Context, before engine.Inventory) error {
	for range exitWatch {
		if err := pause(ctx); err != nil {
			return err
		}
		now, err := s.inventory(ctx)
		if err != nil {
			return err
		}
		for _, service := range slices.Concat([]string{render.Gateway}, sidecarNames(s.cfg), []string{render.Agent}) {
			if container := now.Container(service); exitedSince(before.Container(service), container) {
				return s.explainExit(ctx, container)
			}
		}
	}
	return nil
}

func exitedSince(before, now engine.Container) bool {
	return now.State.Status == "exited" || now.State.Status == "restarting" || now.RestartCount > before.RestartCount
}

func (s *Sandbox) explainExit(ctx context.Context, container engine.Container) error {
	summary := "the " + container.Service() + " exited"
	switch {
	case container.State.OOMKilled:
		summary += " for lack of memory"
	case !container.Running(): // a restart resets the status
		summary += fmt.Sprintf(" with status %d", container.State.ExitCode)
	}
	// Stop it only afterwards, or the log might end with the stopping.
	log, logErr := s.docker.Command(ctx, "logs", "--tail", logLines, container.ID).CombinedOutput()
	_, stopErr := s.docker.Output(ctx, "stop", container.ID)
	if text := printable(log[max(0, len(log)-logBytes):]); text != "" {
		summary += ". Its log ends:\n  " + strings.ReplaceAll(text, "\n", "\n  ")
	} else {
		summary += ", and its log is empty"
	}
	if container.Service() == render.Agent {
		summary += "\nIf the agent's command needs a terminal or ends by itself, start it with `postern run`."
	}
	return errors.Join(errors.New(summary), logErr, stopErr)
}

// printable drops what could steer the user's terminal, as the agent writes its own log.
func printable(log []byte) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) || r == '\n' || r == '\t' {
			return r
		}
		return -1
	}, string(log)))
}

const unseenPath = "The path exists here, but the engine cannot see it: it runs on another machine, or in a virtual one " +
	"that does not share the folder. Share the folder in the engine's settings, or run Postern where the engine is."

// advice holds the fix for what the engine and Compose are known to say.
var advice = []struct{ phrase, fix string }{
	{"bind source path does not exist", unseenPath},
	{"mounts denied", unseenPath},
	{"port is already allocated", "Free that port, or choose another in agent.ports, as in \"8080:3000\"."},
	{"address already in use", "Free that port, or choose another in agent.ports, as in \"8080:3000\"."},
	{"declared as external", "Create the network that network.external names, or remove that key."},
	{"address pool", "Docker has no subnet left: run `postern down` for sandboxes that you do not use, or remove other networks."},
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
