package agent

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/moby/sys/user"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/privilege"
)

var errNotStarted = errors.New("the sidecar's init has not set its network up yet; see its log")

// enter replaces this process, which holds the init's capabilities, with a
// command that holds the workload's. With no command it starts a shell.
func (s *sidecar) enter(args []string) error {
	flags := newFlags()
	if flags.Parse(args) != nil {
		return usage("sidecar enter [--] [COMMAND...]")
	}
	argv := flags.Args()
	if len(argv) == 0 {
		argv = []string{shell()}
	}
	if _, err := os.Stat(startedFile); err != nil {
		return errNotStarted
	}
	account, err := s.user()
	if err != nil {
		return err
	}
	if err := errors.Join(os.Unsetenv(contract.SidecarSpecVar), os.Unsetenv(contract.SubpathsVar), os.Setenv("HOME", cmp.Or(s.spec.Home, account.Home))); err != nil {
		return err
	}
	handOverStreams(contract.User{UID: account.Uid, GID: account.Gid})
	capabilities := slices.Collect(maps.Values(contract.SidecarRootCapabilities()))
	if err := privilege.Confine(account.Uid, account.Gid, account.Sgids, capabilities); err != nil {
		return err
	}
	return execute(argv, os.Environ())
}

// user looks the workload's user up as Docker would, in the image's own accounts.
func (s *sidecar) user() (*user.ExecUser, error) {
	name := cmp.Or(s.spec.User, s.image.Process.User)
	if s.spec.OwnerOf != "" {
		info, err := os.Stat(s.spec.OwnerOf)
		if err != nil {
			return nil, err
		}
		name = fmt.Sprint(owner(info).UID, ":", owner(info).GID)
	}
	account, err := user.GetExecUser(name, &user.ExecUser{Home: "/"}, bytes.NewReader(s.image.Passwd), bytes.NewReader(s.image.Group))
	if err != nil {
		return nil, fmt.Errorf("cannot run as %q: %w; set services.%s.user to another account of the image, or a number", name, err, s.spec.Link.Peer)
	}
	return account, nil
}
