package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/mount"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/record"
)

// Control returns a client of the running gateway, which must be closed.
// Each of its connections is an exec that joins the gateway's control socket.
func (s *Sandbox) Control() control.Client {
	return newControl(func(ctx context.Context) (*engine.Stream, error) {
		id, err := s.running(ctx, plan.Gateway)
		if err != nil {
			return nil, err
		}
		return s.joinControl(ctx, id)
	})
}

// controlOf is Control for a gateway whose container is known.
func (s *Sandbox) controlOf(gatewayID string) control.Client {
	return newControl(func(ctx context.Context) (*engine.Stream, error) { return s.joinControl(ctx, gatewayID) })
}

func (s *Sandbox) joinControl(ctx context.Context, gatewayID string) (*engine.Stream, error) {
	return s.docker.Exec(ctx, gatewayID, contract.ImageBinary, "gateway", "control")
}

// offlineControl is Control for a gateway that does not run. A helper container answers from its state volume.
func (s *Sandbox) offlineControl() control.Client {
	return newControl(func(ctx context.Context) (*engine.Stream, error) {
		return s.runHelper(ctx, plan.StateVolume, contract.StateDir,
			container.Config{User: strconv.Itoa(contract.GatewayUID), Cmd: []string{"gateway", "offline"}},
			container.HostConfig{Resources: container.Resources{Memory: 512 << 20}})
	})
}

func newControl(start func(context.Context) (*engine.Stream, error)) control.Client {
	return control.NewClient(func(ctx context.Context) (net.Conn, error) {
		stream, err := start(context.WithoutCancel(ctx)) // the connection outlives its first request
		if err != nil {
			return nil, err
		}
		return streamConn{stream}, nil
	})
}

// streamConn is a Stream for an HTTP client, which sets no deadline.
type streamConn struct{ *engine.Stream }

func (streamConn) LocalAddr() net.Addr              { return &net.UnixAddr{} }
func (streamConn) RemoteAddr() net.Addr             { return &net.UnixAddr{} }
func (streamConn) SetDeadline(time.Time) error      { return errors.ErrUnsupported }
func (streamConn) SetReadDeadline(time.Time) error  { return errors.ErrUnsupported }
func (streamConn) SetWriteDeadline(time.Time) error { return errors.ErrUnsupported }

// helperLabel is on a helper container, and holds the name of the volume that it works on.
const helperLabel = "postern.helper"

// errNoVolume is runHelper's error for a volume that the sandbox does not have.
var errNoVolume = errors.New("the sandbox has no such volume")

// runHelper runs Postern's binary in a container that has one of the sandbox's volumes, and
// no network. The container has no capability but those in host, and removes itself when it ends.
func (s *Sandbox) runHelper(ctx context.Context, volume, target string, config container.Config, host container.HostConfig) (*engine.Stream, error) {
	name := s.VolumeName(volume)
	inspected, err := s.docker.API.VolumeInspect(ctx, name, client.VolumeInspectOptions{})
	if engine.IsNotFound(err) { // the engine would create it
		return nil, errNoVolume
	}
	if err != nil {
		return nil, s.docker.Explain(ctx, err)
	}
	if err := s.requireOwn(inspected.Volume.Labels); err != nil {
		return nil, err
	}
	if config.Image, err = s.builder().Gateway(ctx, s.Project); err != nil {
		return nil, err
	}
	if config.Entrypoint == nil {
		config.Entrypoint = []string{contract.ImageBinary}
	}
	config.Labels = map[string]string{helperLabel: name}
	host.Mounts = append(host.Mounts, mount.Mount{Type: mount.TypeVolume, Source: name, Target: target, VolumeOptions: &mount.VolumeOptions{NoCopy: true}})
	return s.runConfined(ctx, config, host)
}

// runConfined starts a container that has no network, and no capability but those of host.CapAdd.
func (s *Sandbox) runConfined(ctx context.Context, config container.Config, host container.HostConfig) (*engine.Stream, error) {
	// With NetworkDisabled the engine leaves the container's new network namespace empty, which also saves time.
	config.NetworkDisabled, host.NetworkMode = true, "none"
	host.ReadonlyRootfs, host.CapDrop, host.SecurityOpt = true, []string{"ALL"}, []string{"no-new-privileges:true"}
	host.PidsLimit = new(int64(512))
	return s.docker.RunOnce(ctx, config, host)
}

// Record returns the gateway's record, whether or not the gateway runs. One that is followed waits through restarts.
func (s *Sandbox) Record() record.Source { return record.Source(s.readRecord).Resuming() }

func (s *Sandbox) readRecord(ctx context.Context, query record.Query, to io.Writer) error {
	live, out := s.Control(), &resumingWriter{to: to}
	defer live.Close()
	err := live.Events(ctx, query, out)
	if err == nil || ctx.Err() != nil || query.Follow && errors.Is(err, ErrNotRunning) {
		return err
	}
	// The gateway is down, or went down just now. A helper does not follow: it would keep the volume from being deleted.
	offline := s.offlineControl()
	defer offline.Close()
	query.Follow, out.skip = false, out.written
	err = offline.Events(ctx, query, out)
	if errors.Is(err, errNoVolume) {
		return fmt.Errorf("the sandbox has no record yet: run %s, and let the agent work", s.command("up"))
	}
	return err
}

// resumingWriter lets a second reading go on where the first one broke off.
type resumingWriter struct {
	to            io.Writer
	written, skip int
}

func (w *resumingWriter) Write(p []byte) (int, error) {
	skipped := min(w.skip, len(p))
	w.skip -= skipped
	n, err := w.to.Write(p[skipped:])
	w.written += n
	return skipped + n, err
}
