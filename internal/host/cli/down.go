package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

// These hidden flags of `down` are for the watcher of a removal.
const (
	// afterSessionFlag names the session of a `run --rm`. With it, `down` first waits for its standard input to end.
	afterSessionFlag = "after-session"
	unlessBusyFlag   = "unless-busy"
)

func (a *app) downCommand() *cobra.Command {
	var opts sandbox.DownOptions
	var session string
	command := &cobra.Command{
		Use:   "down",
		Short: "Stop the sandbox, and erase its copy of the secrets",
		Long: `Remove the sandbox's containers and networks, and erase the gateway's copy of the
secrets. The private copy, the agent's home folder and the certificate authority
stay for the next "up", unless --volumes is given. Then the agent's unapplied work
is first saved under refs/postern/. Your own files are never touched.`,
		Example: `  postern down
  postern down --volumes --task fix-login`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error {
			if session != "" {
				_, _ = io.Copy(io.Discard, a.stdin) // however it ends, the writer has gone
			}
			s, err := a.openSandbox(ctx)
			if err != nil {
				return err
			}
			if _, err := s.Config(); err != nil && a.sandboxName == "" {
				a.say("Warning: %v\nGoing on with the sandbox %s, which was last started from that file.", err, s.Name())
			}
			if session != "" {
				s.Session, opts.AfterRun = session, true
			}
			return s.Down(ctx, opts)
		}),
	}
	command.Flags().BoolVar(&opts.Volumes, "volumes", false,
		"also delete the private copy, the home folder, the certificate authority and the record; with a project's last task, its logins and images")
	forceFlag(command, &opts)
	command.Flags().StringVar(&session, afterSessionFlag, "", "")
	command.Flags().BoolVar(&opts.UnlessBusy, unlessBusyFlag, false, "")
	cobra.CheckErr(errors.Join(command.Flags().MarkHidden(afterSessionFlag), command.Flags().MarkHidden(unlessBusyFlag)))
	return command
}

func forceFlag(command *cobra.Command, opts *sandbox.DownOptions) {
	command.Flags().BoolVar(&opts.Force, "force", false, "delete the private copy even if its unapplied work cannot be saved")
}

// removal removes a sandbox at the end of `run --rm`. If this process is killed first, a
// second one does the removal, when the kernel closes a pipe between the two.
type removal struct {
	*app
	sandbox *sandbox.Launcher
	force   bool
	// watcher is that second process, once arm has been called.
	watcher *exec.Cmd
}

// arm makes the removal certain. A second call does nothing.
func (r *removal) arm() error {
	if r.watcher != nil {
		return nil
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	watcher := exec.Command(self, "down", "--volumes", "--"+afterSessionFlag, r.sandbox.Session,
		"--sandbox", r.sandbox.Name(), fmt.Sprint("--force=", r.force), fmt.Sprint("--", unlessBusyFlag, "=", r.sandbox.WasBusy))
	watcher.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // out of reach of the terminal's signals
	if _, err := watcher.StdinPipe(); err != nil {
		return err
	}
	if err := watcher.Start(); err != nil {
		return fmt.Errorf("starting the process that removes the sandbox: %w", err)
	}
	r.watcher = watcher
	return nil
}

// finish removes the sandbox if arm was called. It takes the command's result, and turns a success into a failure if the removal fails.
func (r *removal) finish(ctx context.Context, result error) error {
	if r.watcher == nil {
		return result
	}
	err := r.sandbox.Down(context.WithoutCancel(ctx), sandbox.DownOptions{Volumes: true, Force: r.force, AfterRun: true, UnlessBusy: r.sandbox.WasBusy})
	_ = r.watcher.Process.Kill()
	_ = r.watcher.Wait()
	if err == nil {
		return result
	}
	r.say("postern: %v", err)
	if (result == nil || errors.Is(result, exitStatus(0))) && !errors.Is(err, sandbox.ErrInUse) {
		return exitStatus(statusFailed)
	}
	return result
}
