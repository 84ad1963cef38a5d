// Package secretsource reads the values of secrets on the user's machine: from variables,
// files, commands and secrets.env. No error contains a value.
package secretsource

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/secret"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// commandTimeout leaves time to unlock a password manager.
const commandTimeout = 2 * time.Minute

// Resolve returns cfg's Values by name. It reports all that are missing at once.
func Resolve(ctx context.Context, cfg *config.Config) (map[string]string, error) {
	return ResolveFrom(ctx, cfg, cfg.Values())
}

// ResolveFrom is Resolve with wanted in place of cfg's Values.
func ResolveFrom(ctx context.Context, cfg *config.Config, wanted []config.Value) (map[string]string, error) {
	finder := finder{dir: cfg.Dir, stored: sync.OnceValues(readStore)}
	values := map[string]string{}
	var faults []error
	if proxy := cfg.Egress.Proxy; proxy != nil && proxy.InlinePassword != "" {
		values[gatewayconf.ProxyPassword] = proxy.InlinePassword
	}
	for _, value := range wanted {
		if _, found := values[value.Name]; found {
			continue
		}
		text, err := finder.find(ctx, value.Name, value.Source)
		if err != nil {
			faults = append(faults, cfg.Errorf(value.Key, "%v", err))
		}
		values[value.Name] = text
	}
	if len(faults) > 0 {
		return nil, errors.Join(faults...)
	}
	return values, nil
}

type finder struct {
	dir    string
	stored func() (*envFile, error)
}

func (f finder) find(ctx context.Context, name string, source config.Source) (string, error) {
	switch {
	case source.File != "":
		raw, err := textfile.Read(source.File)
		if err != nil {
			return "", fmt.Errorf("cannot read %s: %w; create the file, or change `from`", name, err)
		}
		return fromFile(name, raw)
	case len(source.Command) > 0:
		return f.fromCommand(ctx, name, source.Command)
	}
	variable := cmp.Or(source.Env, name)
	value, isSet := os.LookupEnv(variable)
	if value != "" {
		return f.fromVariable(name, variable, value)
	}
	store, err := f.stored()
	if err != nil {
		return "", err
	}
	if value, found, err := store.lookup(variable); found {
		return value, err
	}
	state := "is missing"
	if isSet {
		state = "is empty"
	}
	return "", fmt.Errorf("%s %s: export the variable %s, or run `postern secret set %[3]s` (which stores it in %s), "+
		"or give it `from: {file: PATH}` or `from: {command: [...]}`%s", name, state, variable, store.path, store.unreadHint())
}

// fromVariable refuses to choose between a variable and another value that is stored under its name.
func (f finder) fromVariable(name, variable, text string) (string, error) {
	value, err := secret.Clean(name, []byte(text))
	if err != nil {
		return "", err
	}
	store, err := f.stored()
	if err != nil { // the variable needs no store
		return value, nil
	}
	if stored, _, _ := store.lookup(variable); stored != "" && stored != value {
		return "", fmt.Errorf("the variable %s and its line in %s have different values. To use the stored one, run `unset %[1]s`. "+
			"To use the variable, delete that line, store it with `printenv %[1]s | postern secret set %[1]s`, "+
			"or give the secret `from: {command: [printenv, %[1]s]}`", variable, store.path)
	}
	return value, nil
}

// FromInput returns the value in what was typed or piped for name. That may be its line of a .env file.
func FromInput(name string, raw []byte) (string, error) {
	if text, err := textfile.Decode(raw); err == nil {
		if value, found, err := parseEnvFile("the input", text).lookup(name); found {
			return value, err
		}
	}
	return secret.Clean(name, raw)
}

// fromFile also takes a file that assigns the secret's name, as a .env does.
func fromFile(name string, raw []byte) (string, error) {
	if text, err := textfile.Decode(raw); err == nil {
		file := parseEnvFile("its file", text)
		if value, found, err := file.lookup(name); found {
			return value, err
		}
		lines := file.otherLines()
		if len(lines) > 0 && assignsAName(lines[0]) {
			return "", fmt.Errorf("the file for %s assigns other names and has no line %[1]s=...: add one, or keep the value alone there, in quotes", name)
		}
		if len(lines) == 1 {
			raw = []byte(lines[0])
		}
	}
	return secret.Clean(name, raw)
}

func (f finder) fromCommand(ctx context.Context, name string, argv []string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var output cappedBuffer
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	// Its prompts reach the user. Standard input stays unread: it may be the agent's.
	command.Dir, command.Stdout, command.Stderr, command.WaitDelay = f.dir, &output, os.Stderr, time.Second
	if err := command.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return "", fmt.Errorf("the command for %s, %s, failed: %w; try it by hand in %s", name, argv[0], cmp.Or(ctx.Err(), err), f.dir)
	}
	return secret.Clean(name, output.kept.Bytes())
}

type cappedBuffer struct{ kept bytes.Buffer }

func (b *cappedBuffer) Write(p []byte) (int, error) {
	if b.kept.Len()+len(p) > 4*secret.MaxSize {
		return 0, errors.New("it printed too much")
	}
	return b.kept.Write(p)
}

// Present returns an error for each value that cannot be found. It runs no command, and
// only checks that the program exists.
func Present(ctx context.Context, cfg *config.Config) (faults []error) {
	finder := finder{dir: cfg.Dir, stored: sync.OnceValues(readStore)}
	for _, value := range cfg.Values() {
		var err error
		switch argv := value.Source.Command; {
		case value.Name == gatewayconf.ProxyPassword && cfg.Egress.Proxy.InlinePassword != "":
		case len(argv) == 0:
			_, err = finder.find(ctx, value.Name, value.Source)
		default:
			program := argv[0]
			if strings.Contains(program, "/") && !filepath.IsAbs(program) {
				program = filepath.Join(cfg.Dir, program)
			}
			if _, err = exec.LookPath(program); err != nil {
				err = fmt.Errorf("the command for %s cannot run: %w; install it, or change `from`", value.Name, err)
			}
		}
		if err != nil {
			faults = append(faults, err)
		}
	}
	return faults
}
