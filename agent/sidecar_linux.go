package agent

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/agent/internal/rootfs"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
)

const (
	// startedFile exists once the network is closed, and the workload may run.
	startedFile = contract.RunDir + "/started"
	// readyAttempt bounds one run of the readiness command, and readyPause lies between two.
	readyAttempt = 30 * time.Second
	readyPause   = 200 * time.Millisecond
)

// sidecar holds what a sidecar's commands share.
type sidecar struct {
	spec  contract.SidecarSpec
	image *rootfs.Image
}

// runSidecar is `postern sidecar ...`.
func runSidecar(args []string) error {
	var s sidecar
	commands := map[string]func([]string) error{"init": s.init, "enter": s.enter, "ready": s.ready}
	if len(args) == 0 || commands[args[0]] == nil {
		return usage("sidecar init | enter [COMMAND...] | ready [--wait DURATION]")
	}
	var err error
	if s.spec, err = contract.ParseSidecarSpec(os.Getenv(contract.SidecarSpecVar)); err != nil {
		return err
	}
	if s.image, err = rootfs.Open("/", keeperUID, 0); err != nil {
		return err
	}
	return commands[args[0]](args[1:])
}

// init is PID 1 of a sidecar's container.
func (s *sidecar) init(args []string) error {
	if len(args) > 0 || os.Getpid() != 1 {
		return errors.New("`sidecar init` runs only as the first process of a sidecar's container, with no argument")
	}
	argv := s.command()
	if len(argv) == 0 {
		return fmt.Errorf("the image has no command: set services.%s.command", s.spec.Link.Peer)
	}
	starting, started := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer started()
	err := s.prepare()
	if err == nil {
		err = s.closeNetwork(starting)
	}
	supervisor := newSupervisor()
	if starting.Err() != nil {
		return exitError{status: signalStatus(syscall.SIGTERM)}
	}
	if err == nil {
		err = os.WriteFile(startedFile, nil, 0o644)
	}
	if err == nil {
		err = supervisor.start("/proc/self/exe", enterSidecar(argv)...)
	}
	if err != nil {
		return err
	}
	return exitError{status: supervisor.wait()}
}

func enterSidecar(argv []string) []string {
	return append([]string{contract.SharedBinary, "sidecar", "enter", "--"}, argv...)
}

func (s *sidecar) command() []string {
	if s.spec.Entrypoint != nil {
		return mainCommand(rootfs.Process{Entrypoint: s.spec.Entrypoint}, s.spec.Command)
	}
	return mainCommand(s.image.Process, s.spec.Command)
}

// closeNetwork leaves the link as the only way out, or none.
func (s *sidecar) closeNetwork(ctx context.Context) error {
	if !s.spec.Egress() {
		isolated, err := link.Isolate(s.spec.Link.GatewayAddr())
		if err != nil {
			return err
		}
		if err := isolated.Fence(); err != nil {
			return unfenced(err)
		}
		return nil
	}
	follower, err := connect(ctx, s.spec.Link)
	if err != nil {
		return err
	}
	trust := &trustFiles{image: s.image}
	if err := trust.refresh(); err != nil {
		return err
	}
	go follower.Follow(context.Background(), reportLink)
	go trust.follow()
	return nil
}

// prepare brings back the image's accounts and roots, and hands new volumes to the workload.
func (s *sidecar) prepare() error {
	if err := checkSubpaths(); err != nil {
		return err
	}
	if _, err := claimRunDir(); err != nil {
		return err
	}
	if err := s.image.WriteOriginals(contract.RunDir); err != nil {
		return err
	}
	user, err := s.user()
	if err != nil {
		return err
	}
	// Distroless images run as the keeper, who must not be able to name another user for the next start.
	if user.Uid == keeperUID {
		if err := rootfs.Give("/", 0); err != nil && !errors.Is(err, syscall.EROFS) {
			return err
		}
	}
	for _, volume := range s.spec.Volumes {
		info, err := os.Lstat(volume)
		if err == nil && owner(info).UID == 0 && user.Uid != 0 {
			err = os.Lchown(volume, user.Uid, user.Gid)
		}
		if err != nil {
			return fmt.Errorf("give a volume to the workload: %w", err)
		}
	}
	return nil
}

// ready succeeds once the workload runs, its link works and its readiness command succeeds.
func (s *sidecar) ready(args []string) error {
	wait, err := waitFlag("sidecar ready", args)
	if err != nil {
		return err
	}
	return retryEvery(readyPause, wait, func() error {
		if _, err := os.Stat(startedFile); err != nil {
			return errNotStarted
		}
		if s.spec.Egress() {
			if err := link.Online(context.Background(), s.spec.Link); err != nil {
				return err
			}
		}
		return s.askReady()
	})
}

func (s *sidecar) askReady() error {
	if len(s.spec.Ready) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), readyAttempt)
	defer cancel()
	var output tail
	cmd := exec.CommandContext(ctx, "/proc/self/exe", enterSidecar(s.spec.Ready)[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &output, &output, time.Second
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("%q: %w\n%s", s.spec.Ready, err, output)
	}
	return nil
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	const keep = 1 << 10
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-keep):]
	return len(p), nil
}
