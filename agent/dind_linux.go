package agent

import (
	"context"
	"errors"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/agent/internal/dind/dockerd"
	"github.com/postern-sandbox/postern/agent/internal/dind/oci"
	"github.com/postern-sandbox/postern/agent/internal/dind/pin"
	"github.com/postern-sandbox/postern/agent/internal/dind/setid"
	"github.com/postern-sandbox/postern/agent/internal/rootfs"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
)

// dind holds what the Docker sidecar's commands share.
type dind struct {
	spec contract.DindSpec
	// user is the agent's.
	user contract.User
}

// runDind is `postern dind ...`.
func runDind(args []string) error {
	var d dind
	commands := map[string]func([]string) error{"init": d.init, "ready": d.ready, "runc": d.runc}
	if len(args) == 0 || commands[args[0]] == nil {
		return usage("dind init | ready [--wait DURATION] | runc ARGS")
	}
	var err error
	if d.spec, err = contract.ParseDindSpec(os.Getenv(contract.DindSpecVar)); err != nil {
		return err
	}
	if d.user, err = workloadUser(d.spec.User, contract.Workspace); err != nil {
		return err
	}
	return commands[args[0]](args[1:])
}

// init is PID 1 of the Docker sidecar.
func (d *dind) init(args []string) error {
	if len(args) > 0 || os.Getpid() != 1 {
		return errors.New("`dind init` runs only as the first process of the Docker sidecar, with no argument")
	}
	starting, started := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer started()
	argv, err := d.prepare(starting)
	s := newSupervisor()
	if starting.Err() != nil {
		return exitError{status: signalStatus(syscall.SIGTERM)}
	}
	if err == nil {
		err = s.start(argv[0], argv...)
	}
	if err != nil {
		return err
	}
	return exitError{status: s.wait()}
}

// prepare does all that must come before the daemon, and returns its command.
func (d *dind) prepare(ctx context.Context) ([]string, error) {
	if err := checkSubpaths(); err != nil {
		return nil, err
	}
	image, err := rootfs.Open("/", keeperUID)
	if err != nil {
		return nil, err
	}
	if _, err := claimRunDir(); err != nil {
		return nil, err
	}
	if err := errors.Join(image.WriteOriginals(contract.RunDir), dockerd.PrepareMounts()); err != nil {
		return nil, err
	}
	follower, err := connect(ctx, d.spec.Link)
	if err != nil {
		return nil, err
	}
	trust := &trustFiles{image: image, also: oci.WriteTrust}
	if err := errors.Join(trust.refresh(), d.serve(), dockerd.ExportClient()); err != nil {
		return nil, err
	}
	go follower.Follow(context.Background(), reportLink)
	go trust.follow()
	return dockerd.Prepare(d.spec, report)
}

// serve answers runc and the gateway.
func (d *dind) serve() error {
	fromRunc, err := net.ListenUnix("unix", &net.UnixAddr{Name: oci.SetIDSocket})
	if err != nil {
		return err
	}
	go setid.Serve(fromRunc)
	return errors.Join(
		serveExit(d.spec.Link, func(port uint16) bool { return port < contract.FirstReservedPort || port > contract.LastReservedPort }),
		link.ServeCalls(d.spec.Link, func(bind contract.Bind) (result contract.PinResult) {
			if err := pin.Pin(bind, d.user); err != nil {
				result.Error = contract.PinError(err.Error())
			}
			return result
		}))
}

// ready succeeds once the daemon serves and the link works. It prints any warning about the engine.
func (d *dind) ready(args []string) error {
	wait, err := waitFlag("dind ready", args)
	if err != nil {
		return err
	}
	var warning string
	err = retry(wait, func() (err error) {
		if warning, err = dockerd.Ready(); err == nil {
			err = link.Online(context.Background(), d.spec.Link)
		}
		return err
	})
	if err == nil {
		_, err = os.Stdout.WriteString(warning)
	}
	return err
}

// runc is what the daemon finds under that name.
func (d *dind) runc(args []string) error {
	wrapper := oci.Wrapper{Pin: func(bind contract.Bind) (int64, error) {
		var mount unix.Statfs_t
		err := pin.Pin(bind, d.user)
		if err == nil {
			err = unix.Statfs(bind.Pinned(), &mount)
		}
		return mount.Flags, err
	}}
	if err := errors.Join(wrapper.Prepare(args), dockerd.LeaveWrapper()); err != nil {
		return err
	}
	runc, err := exec.LookPath("runc")
	if err != nil {
		return err
	}
	return syscall.Exec(runc, append([]string{"runc"}, args...), os.Environ())
}
