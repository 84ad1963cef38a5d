package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/stack"
)

// configFile is the configuration's path, whether or not there is such a file.
func (a *app) configFile() string { return cmp.Or(a.configPath, stack.DefaultFile) }

func (a *app) loadConfig() (*config.Config, error) { return config.Load(a.configPath) }

// loadGateway returns the configuration and the gateway's part of it, and reads no secret.
func (a *app) loadGateway() (*config.Config, gatewayconf.Config, error) {
	cfg, err := a.loadConfig()
	if err != nil {
		return nil, gatewayconf.Config{}, err
	}
	gateway, err := cfg.Gateway()
	return cfg, gateway, err
}

func (a *app) openSandbox() (*stack.Sandbox, error) {
	cfg, err := a.loadConfig()
	if err != nil {
		return nil, err
	}
	return stack.Open(cfg, a.stderr)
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
	if !stack.IsTerminal(a.stdin) {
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
