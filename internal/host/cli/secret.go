package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/host/secretsource"
	"github.com/postern-sandbox/postern/internal/secret"
)

// maxSecretInput bounds what is read, should the wrong thing be piped in.
const maxSecretInput = 1 << 20

func (a *app) secretCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "secret",
		Short:   "Store secrets outside the workspace",
		Example: "  postern secret set ANTHROPIC_API_KEY",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return errors.New("expected a command, such as `set`") },
	}
	command.AddCommand(&cobra.Command{
		Use:   "set NAME",
		Short: "Store a secret's value",
		Long: `Store a secret's value in $XDG_CONFIG_HOME/postern/secrets.env, which only you can
read. On a terminal the value is asked for and not shown; otherwise it is read
from standard input. A running sandbox takes it up at "postern reload".`,
		Example: `  postern secret set ANTHROPIC_API_KEY
  gh auth token | postern secret set GITHUB_TOKEN`,
		Args:              secretNameOnly,
		ValidArgsFunction: a.completeSecretName,
		RunE:              action(func(ctx context.Context, args []string) error { return a.setSecret(ctx, args[0]) }),
	})
	return command
}

// secretNameOnly refuses a value among the arguments, without repeating it.
func secretNameOnly(_ *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return errors.New("expected the secret's name")
	case len(args) > 1 || strings.Contains(args[0], "="):
		return errors.New("give only the name, and type or pipe the value: arguments show in `ps` and in your shell's history")
	}
	return config.ValidSecretName(args[0])
}

func (a *app) completeSecretName(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	cfg, err := a.loadConfig()
	if err != nil || len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return cfg.ValueNames(), cobra.ShellCompDirectiveNoFileComp
}

func (a *app) setSecret(ctx context.Context, name string) error {
	raw, err := a.readSecret(ctx, "Value of "+name)
	if err != nil {
		return fmt.Errorf("reading the value of %s: %w", name, err)
	}
	if len(raw) > maxSecretInput {
		return usageError{fmt.Errorf("the input is longer than %d bytes; give only the value of %s", maxSecretInput, name)}
	}
	value, err := secretsource.FromInput(name, raw)
	if err != nil {
		return usageError{err}
	}
	path, err := secretsource.StorePath()
	if err != nil {
		return err
	}
	if err := secretsource.Store(name, value); err != nil {
		return err
	}
	a.say("Stored %s in %s", name, path)
	if exported, err := secret.Clean(name, []byte(os.Getenv(name))); err == nil && exported != value {
		a.say("Warning: the variable %s has another value, and Postern will not choose between them: run `unset %[1]s`", name)
	}
	return nil
}

func (a *app) readSecret(ctx context.Context, prompt string) ([]byte, error) {
	if !sandbox.IsTerminal(a.stdin) {
		return await(ctx, func() ([]byte, error) { return io.ReadAll(io.LimitReader(a.stdin, maxSecretInput+1)) })
	}
	fd := int(a.stdin.(*os.File).Fd())
	before, err := term.MakeRaw(fd) // first, so that nothing typed after the prompt is shown
	if err != nil {
		return nil, err
	}
	fmt.Fprintf(a.stderr, "%s (not shown): ", prompt)
	value, err := await(ctx, func() ([]byte, error) { return readRawLine(a.stdin) })
	err = errors.Join(err, term.Restore(fd, before))
	a.say("")
	return value, err
}

// readRawLine reads a line from a terminal in raw mode. The terminal's own line
// editing would cut a long token short, at 1024 bytes on macOS.
func readRawLine(terminal io.Reader) ([]byte, error) {
	const ctrlC, ctrlD, ctrlU, del = 0x03, 0x04, 0x15, 0x7f
	keys := bufio.NewReader(terminal)
	var line []byte
	for len(line) <= maxSecretInput {
		switch key, err := keys.ReadByte(); {
		case err != nil:
			return nil, err
		case key == ctrlC:
			return nil, errors.New("interrupted")
		case key == '\r' || key == '\n' || key == ctrlD:
			return line, nil
		case key == ctrlU:
			line = nil
		case key == del || key == '\b':
			_, size := utf8.DecodeLastRune(line)
			line = line[:len(line)-size]
		default:
			line = append(line, key)
		}
	}
	return line, nil
}
