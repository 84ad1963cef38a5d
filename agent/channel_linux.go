package agent

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/postern-sandbox/postern/agent/internal/channel"
	"github.com/postern-sandbox/postern/internal/contract"
)

// runChannel is the workload of a sandbox with a channel. It ends when its agent does,
// and the container with it.
func runChannel(args []string) (err error) {
	m := &channel.Manager{Report: func(err error) { report(err) }}
	if len(args) < 2 || json.Unmarshal([]byte(args[0]), &m.Settings) != nil {
		return usage("channel SETTINGS COMMAND... (both come from agent.channel in postern.yaml)")
	}
	argv := args[1:]
	m.Journal = filepath.Join(os.Getenv("HOME"), ".local/state/postern", m.Settings.Name+".json")
	if m.Channel, err = channel.Open(m.Settings.Name, os.Getenv); err != nil {
		return err
	}
	if _, err := exec.LookPath(argv[0]); err != nil {
		return exitError{statusNotFound, fmt.Errorf("the channel's agent: %w", err)}
	}
	asked, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	ctx, end := context.WithCancelCause(asked)
	defer end(nil)
	m.Agent = channel.Command(argv)
	if m.Settings.Protocol == contract.ProtocolACP {
		agent, err := channel.StartACP(ctx, argv)
		if err != nil {
			return err
		}
		m.Agent = agent
		go func() {
			<-agent.Exited
			end(channel.ErrAgentGone)
		}()
		defer func() {
			if end(nil); asked.Err() != nil {
				<-agent.Exited // it may save its sessions
			}
		}()
	}
	if err := m.Run(ctx); asked.Err() == nil {
		return err
	}
	return nil
}
