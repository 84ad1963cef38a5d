package sandboxtest

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

type exec struct {
	container *Container
	argv      []string
	status    int
}

// attach answers the start of an exec.
func (e *Engine) attach(w http.ResponseWriter, r *http.Request, id string) {
	_, _ = io.Copy(io.Discard, r.Body)
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		e.t.Error(err)
		return
	}
	_, _ = io.WriteString(conn, "HTTP/1.1 101 UPGRADED\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n")
	e.mu.Lock()
	defer e.mu.Unlock()
	run, out := e.execs[id], framed{conn}
	switch {
	case slices.Contains(run.argv, "control"):
		g := gateway{engine: e, Container: run.container}
		go func() { _ = http.Serve(&oneConn{conn: out}, control.Handler(g, g)) }()
		return
	case slices.Contains(run.argv, "state"):
		_ = json.NewEncoder(out).Encode(run.container.Agent)
	case run.container.NotReady != "":
		run.status = 1
		_, _ = io.WriteString(out, run.container.NotReady)
	}
	_ = conn.Close()
}

// framed writes what the engine sends as a process's standard output.
type framed struct{ net.Conn }

func (f framed) Write(p []byte) (int, error) {
	_, err := f.Conn.Write(append(binary.BigEndian.AppendUint32([]byte{1, 0, 0, 0}, uint32(len(p))), p...))
	return len(p), err
}

// oneConn is a listener that accepts one connection.
type oneConn struct {
	conn     net.Conn
	accepted bool
}

func (l *oneConn) Accept() (net.Conn, error) {
	if l.accepted {
		return nil, io.EOF
	}
	l.accepted = true
	return l.conn, nil
}

func (l *oneConn) Close() error   { return nil }
func (l *oneConn) Addr() net.Addr { return l.conn.LocalAddr() }

// gateway answers the commands that a sandbox's life needs.
type gateway struct {
	control.Operator
	*Container
	engine *Engine
}

func (g gateway) locked(do func()) {
	g.engine.mu.Lock()
	defer g.engine.mu.Unlock()
	do()
}

func (g gateway) Load(_ context.Context, setup contract.Setup) (err error) {
	g.locked(func() {
		switch {
		case !setup.RulesOnly:
			g.Setup = &setup
		case g.Setup == nil:
			err = errors.New("the gateway has no configuration")
		default:
			g.Setup.Config.Egress.Default, g.Setup.Config.Egress.Rules = setup.Config.Egress.Default, setup.Config.Egress.Rules
		}
	})
	return err
}

func (g gateway) Config(context.Context) (config *gatewayconf.Config, _ error) {
	g.locked(func() {
		if g.Setup != nil {
			config = new(g.Setup.Config)
		}
	})
	return config, nil
}

func (g gateway) Forget(context.Context) error {
	g.locked(func() { g.Setup = nil })
	return nil
}

func (g gateway) Pause(_ context.Context, paused bool) error {
	g.locked(func() { g.Paused = paused })
	return nil
}

func (g gateway) State(context.Context) (state control.State, _ error) {
	g.locked(func() { state.Paused = g.Paused })
	return state, nil
}

func (gateway) Health(context.Context) error { return nil }
