package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

func (a *app) loadConfig() (*config.Config, error) { return config.Load(a.configPath) }

// loadAddressedConfig is loadConfig for a command that takes --sandbox.
func (a *app) loadAddressedConfig(ctx context.Context) (*config.Config, error) {
	if a.sandboxName == "" {
		return a.loadConfig()
	}
	s, err := a.openSandbox(ctx)
	if err != nil {
		return nil, err
	}
	return s.Config()
}

// loadGateway returns the configuration and the gateway's part of it, and reads no secret.
func (a *app) loadGateway(ctx context.Context) (*config.Config, gatewayconf.Config, error) {
	cfg, err := a.loadAddressedConfig(ctx)
	if err != nil {
		return nil, gatewayconf.Config{}, err
	}
	gateway, err := cfg.Gateway()
	return cfg, gateway, err
}

func (a *app) host() sandbox.Host {
	return sandbox.Host{Sources: a.source, Progress: a.stderr, Confirm: a.confirm}
}

func (a *app) selector() sandbox.Selector {
	return sandbox.Selector{File: a.configPath, Task: a.task.name, Name: a.sandboxName}
}

// taskFlag is the value of --task.
type taskFlag struct {
	name  string
	given bool
}

func (t *taskFlag) String() string { return t.name }
func (t *taskFlag) Type() string   { return "string" }

func (t *taskFlag) Set(text string) (err error) {
	if text == "" { // as from an unset variable, which must not mean the default task
		return errors.New("expected a name")
	}
	t.given = true
	t.name, err = plan.ParseTask(text)
	return err
}

// addressing gives commands the flags that say which sandbox they mean.
func (a *app) addressing(commands ...*cobra.Command) []*cobra.Command {
	for _, command := range commands {
		command.Flags().Var(&a.task, "task", "address the project's task `NAME`, in place of its default one")
		command.Flags().StringVar(&a.sandboxName, "sandbox", "", "address the sandbox `NAME` of \"postern ls\", from any folder")
	}
	return commands
}

// openSandbox needs no valid configuration if the sandbox has been started.
func (a *app) openSandbox(ctx context.Context) (*sandbox.Sandbox, error) {
	s, err := sandbox.Find(a.selector(), a.host())
	if err != nil {
		return nil, err
	}
	a.recoverApply(ctx, s)
	return s, nil
}

// openLauncher is openSandbox for a command that needs the user's consent to the configuration.
func (a *app) openLauncher(ctx context.Context) (*sandbox.Launcher, error) {
	launcher, err := sandbox.NewLauncher(a.selector(), a.host(), a.consent)
	if err != nil {
		return nil, err
	}
	a.recoverApply(ctx, launcher.Sandbox)
	return launcher, nil
}

// actionOn is action for a command that first opens something, such as a sandbox.
func actionOn[T any](open func(context.Context) (T, error), run func(context.Context, T, []string) error) func(*cobra.Command, []string) error {
	return action(func(ctx context.Context, args []string) error {
		opened, err := open(ctx)
		if err != nil {
			return err
		}
		return run(ctx, opened, args)
	})
}

// recoverApply finishes an apply or undo that was interrupted. A failure must not take `pause` or `down` away.
func (a *app) recoverApply(ctx context.Context, s *sandbox.Sandbox) {
	if private, err := s.Copy(); err == nil {
		if err := private.Recover(ctx); err != nil {
			a.say("Warning: %v", err)
		}
	}
}

// say tells the user something. Standard output is kept for results.
func (a *app) say(format string, args ...any) {
	fmt.Fprintf(a.stderr, format+"\n", args...)
}

func jsonFlag(command *cobra.Command, asJSON *bool) {
	command.Flags().BoolVar(asJSON, "json", false, "print JSON")
}

// report prints a result as text or as JSON.
func (a *app) report(result fmt.Stringer, asJSON bool) error {
	if !asJSON {
		_, err := fmt.Fprintln(a.stdout, strings.TrimRight(result.String(), "\n"))
		return err
	}
	encoder := json.NewEncoder(a.stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

// confirm returns nil if the user answers yes, now or by --yes.
func (a *app) confirm(ctx context.Context, question string) error {
	if a.yes {
		return nil
	}
	if !sandbox.IsTerminal(a.stdin) {
		return fmt.Errorf("%s There is no terminal to ask on; add --yes to agree", question)
	}
	fmt.Fprintf(a.stderr, "%s [y/N] ", question)
	line, err := await(ctx, func() ([]byte, error) { return bufio.NewReader(a.stdin).ReadBytes('\n') })
	if answer := strings.ToLower(strings.TrimSpace(string(line))); err != nil || (answer != "y" && answer != "yes") {
		return errors.New("nothing was changed")
	}
	return nil
}

// await lets Ctrl-C end a wait for input. The abandoned read ends with the process.
func await(ctx context.Context, read func() ([]byte, error)) ([]byte, error) {
	type result struct {
		data []byte
		err  error
	}
	done := make(chan result, 1)
	go func() {
		data, err := read()
		done <- result{data, err}
	}()
	select {
	case r := <-done:
		return r.data, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
