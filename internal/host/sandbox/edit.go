package sandbox

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/host/compose"
	"github.com/postern-sandbox/postern/internal/host/configedit"
	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// newFile is what a configuration that does not exist yet is edited from.
const newFile = "version: 1\n"

// backupFile, in the policy lock's folder, holds the configuration's old content while the new is being written.
const backupFile = "config.backup"

// RuleEdit returns what the text of a configuration is to become.
type RuleEdit func(raw []byte, file string) (*configedit.Result, error)

// EditRules saves what edit makes of the configuration, accepts that edit alone, and gives
// the accepted rules to every task's gateway. It reads no secret: the gateways keep those they
// have. It needs no engine, and reports whether any gateway runs.
func EditRules(ctx context.Context, selector Selector, host Host, edit RuleEdit) (running bool, _ error) {
	at, err := locateForEdit(selector)
	if err != nil {
		return false, err
	}
	s, unreachable := open(at, host)
	if unreachable != nil {
		s = &Sandbox{ID: at.id, Host: host, location: at}
	}
	policy, err := s.lockPolicy(ctx, syscall.LOCK_EX)
	if err != nil {
		return false, err
	}
	defer policy.unlock()
	var gateways []taskGateway
	if unreachable == nil {
		gateways, unreachable = s.gateways(ctx)
	}
	for _, g := range gateways {
		if err := g.requireStartedFromFile(); err != nil && g.container.Active() {
			return false, err
		}
	}
	shownAs := s.file
	if here, err := os.Getwd(); err == nil && samePath(here, filepath.Dir(s.file)) {
		shownAs = filepath.Base(s.file)
	}
	accepted, err := s.editFile(policy, s.file, func(raw []byte) (*configedit.Result, error) { return edit(raw, shownAs) })
	if err != nil {
		return false, err
	}
	announceErr := s.announcePolicyChange()
	switch {
	case errors.Is(unreachable, engine.ErrNoDocker), errors.Is(unreachable, engine.ErrNoDaemon):
		unreachable = s.requireNoneStarted(unreachable)
	case len(gateways) > 0 && !accepted.Whole:
		unreachable = errors.New("there is no record of the rules that it runs on")
	case len(gateways) > 0:
		setup := contract.Setup{Config: gatewayconf.Config{Egress: accepted.Egress.ForGateway()}, RulesOnly: true}
		unreachable = forEach(gateways, func(g taskGateway) error { return g.deliver(ctx, setup) })
	}
	if err := errors.Join(unreachable, announceErr); err != nil {
		return false, fmt.Errorf("%s is saved, but a running sandbox keeps its old rules until `postern reload`: %w", s.file, err)
	}
	return anyActive(gateways), nil
}

// locateForEdit is locate for a file that the edit may create.
func locateForEdit(selector Selector) (location, error) {
	at, err := locate(selector, true)
	if _, missing := os.Lstat(selector.File); err != nil && selector.File != "" && errors.Is(missing, fs.ErrNotExist) {
		at.cfg, err = config.Parse([]byte(newFile), selector.File)
		if err == nil {
			at.id.Project = at.cfg.Name
		}
	}
	if err == nil && at.file == "" {
		err = at.cfgErr
	}
	return at, err
}

// requireNoneStarted returns cause if a task of the project has not been taken down.
// Its gateway comes back with the engine, on the rules that it has stored.
func (s *Sandbox) requireNoneStarted(cause error) error {
	ids, root := stateDirs()
	for _, id := range ids {
		if id.Project == s.Project && !isGone(filepath.Join(root, id.Name(), compose.FileName)) {
			return cause
		}
	}
	return nil
}

func (s *Sandbox) editFile(policy *lock, file string, edit func([]byte) (*configedit.Result, error)) (*consent.Edit, error) {
	if info, err := os.Stat(file); err == nil && !info.Mode().IsRegular() {
		return nil, cmp.Or(s.cfgErr, fmt.Errorf("%s is not a regular file", file))
	}
	old, err := textfile.Read(file)
	raw := old
	if errors.Is(err, fs.ErrNotExist) {
		raw, err = []byte(newFile), nil
	}
	if err != nil {
		return nil, err
	}
	result, err := edit(raw)
	if err != nil {
		return nil, err
	}
	accepted, err := consent.PlanEdit(raw, result.Config, edit)
	if err == nil {
		_, err = checkPolicy(result.Config, s.Progress)
	}
	if err != nil && s.cfg != nil { // a fault that the file had before is named by its present line
		_, before := checkPolicy(s.cfg, io.Discard)
		err = cmp.Or(before, err)
	}
	if err == nil && !bytes.Equal(result.Text, old) {
		err = rewrite(file, old, result.Text, policy.path(backupFile))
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
