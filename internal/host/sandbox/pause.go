package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/control"
)

// pauseFile exists while all of the project is paused. It needs no lock, so nothing can delay a
// pause: Pause writes it before it lists the gateways, and `up` reads it after it has started one.
func (s *Sandbox) pauseFile() string {
	file, _ := config.StateDir("_paused-" + s.Project) // without a state folder no sandbox starts
	return file
}

// Pause cuts all traffic, or with false lets it pass again. With allTasks that
// holds for each of the project's tasks, also one that starts later.
func (s *Sandbox) Pause(ctx context.Context, paused, allTasks bool) error {
	addressed := func() ([]taskGateway, error) {
		gateways, err := s.gateways(ctx)
		return slices.DeleteFunc(gateways, func(g taskGateway) bool { return !allTasks && g.Task != s.Task }), err
	}
	gateways, err := addressed()
	if err != nil {
		return err
	}
	if !anyActive(gateways) {
		return s.notRunning()
	}
	var storeErr error
	if allTasks {
		storeErr = s.storePause(paused)
		if gateways, err = addressed(); err != nil {
			return err
		}
	}
	return errors.Join(storeErr, forEach(gateways, func(g taskGateway) error {
		if allTasks && g.isUnstarted() {
			return nil
		}
		if !g.container.Running() {
			return fmt.Errorf("its gateway is not running, and was left as it is: see %s", g.command("status"))
		}
		gateway := g.controlOf(g.container.ID)
		defer gateway.Close()
		return gateway.Pause(ctx, paused)
	}))
}

func (s *Sandbox) storePause(paused bool) error {
	if !paused {
		return os.RemoveAll(s.pauseFile())
	}
	root, err := stateRoot()
	if err == nil {
		err = errors.Join(os.MkdirAll(root, 0o700), atomicfile.Write(s.pauseFile(), nil, 0o600))
	}
	if err != nil {
		return fmt.Errorf("the pause will not reach a task that starts later: %w", err)
	}
	return nil
}

// inheritPause pauses a new gateway if its project is paused, and reports whether the gateway is
// paused then. One that has its setup is left as it is, since the user may have resumed that task.
func (s *Sandbox) inheritPause(ctx context.Context, gateway control.Client) (bool, error) {
	now, err := gateway.State(ctx)
	if err != nil || now.Paused || isGone(s.pauseFile()) {
		return now.Paused, err
	}
	if inForce, err := gateway.Config(ctx); err != nil || inForce != nil {
		return false, err
	}
	return true, gateway.Pause(ctx, true)
}
