package stack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/configedit"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// NewFile is what a configuration that does not exist yet is edited from.
const NewFile = "version: 1\n"

// backupFile holds the configuration's old content while the new is being written.
const backupFile = "config.backup"

// EditRules saves what edit makes of cfg's file, and accepts that edit alone, and
// gives the gateway the accepted rules and default if it runs. It reads no secret: the
// gateway keeps those it has.
func EditRules(ctx context.Context, cfg *config.Config, progress io.Writer, edit func(raw []byte) (*configedit.Result, error)) (running bool, _ error) {
	s, unreachable := Open(cfg, progress)
	if unreachable != nil {
		s = &Sandbox{cfg: cfg, progress: progress}
	}
	state, err := s.lockState(ctx)
	if err != nil {
		return false, err
	}
	defer state.unlock()
	var gateway engine.Container
	if unreachable == nil {
		gateway, unreachable = s.gateway(ctx)
	}
	file := cfg.Path()
	if started, err := os.ReadFile(state.path(sourceFile)); err == nil && isActive(gateway) && !samePath(string(started), file) {
		return false, fmt.Errorf("the sandbox %s runs on %s, so nothing was changed: name that file with -c", cfg.Name, started)
	}
	accepted, err := s.editFile(state, file, edit)
	switch {
	case err != nil:
		return false, err
	case errors.Is(unreachable, engine.ErrNoDocker), errors.Is(unreachable, engine.ErrNoDaemon), unreachable == nil && !isActive(gateway):
		return false, nil
	case unreachable == nil && !accepted.Whole:
		unreachable = errors.New("there is no record of the rules that it runs on")
	case unreachable == nil:
		unreachable = s.load(ctx, gateway.ID, contract.Setup{Config: gatewayconf.Config{Egress: accepted.Egress.ForGateway()}, RulesOnly: true})
	}
	if unreachable != nil {
		return false, fmt.Errorf("%s is saved, but a running sandbox keeps its old rules until `postern reload`: %w", file, unreachable)
	}
	return true, nil
}

func (s *Sandbox) editFile(state *state, file string, edit func([]byte) (*configedit.Result, error)) (*consent.Edit, error) {
	old, err := textfile.Read(file)
	raw := old
	if errors.Is(err, fs.ErrNotExist) {
		raw, err = []byte(NewFile), nil
	}
	if err != nil {
		return nil, err
	}
	result, err := edit(raw)
	if err != nil {
		return nil, err
	}
	if result.Config.Name != s.cfg.Name {
		return nil, fmt.Errorf("the `name` in %s has just changed, so nothing was edited: try again", file)
	}
	accepted, err := consent.PlanEdit(raw, result.Config, edit)
	if err == nil {
		_, err = CheckPolicy(result.Config, s.progress)
	}
	if err == nil && !bytes.Equal(result.Text, old) {
		err = rewrite(file, old, result.Text, state.path(backupFile))
	}
	if err != nil {
		return nil, err
	}
	for _, note := range result.Notes {
		s.say("%s", note)
	}
	if accepted.Waiting {
		s.say("The file's other changes are not accepted with this one: `postern up` or `postern reload` shows them")
	}
	return accepted, accepted.Accept()
}

// rewrite changes file in place, so that its mode, its links and a bind mount of it
// all hold. That is not atomic, so old stays in backup until the new is on disk.
func rewrite(file string, old, text []byte, backup string) error {
	if left, err := os.ReadFile(backup); err == nil && len(left) > 0 && !bytes.Equal(left, old) {
		return fmt.Errorf("an earlier edit of %s was interrupted, and %s holds what it said before: "+
			"compare the two, delete that backup, and try again", file, backup)
	}
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	defer func() { _ = f.Close() }() // what counts has been synced
	if err := atomicfile.Write(backup, old, 0o600); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	if err = overwrite(f, text); err != nil && overwrite(f, old) != nil {
		return fmt.Errorf("%w; the file may be damaged, and %s holds what it said before", err, backup)
	}
	return errors.Join(err, atomicfile.Remove(backup))
}

func overwrite(f *os.File, text []byte) error {
	if _, err := f.WriteAt(text, 0); err != nil {
		return err
	}
	return errors.Join(f.Truncate(int64(len(text))), f.Sync())
}
