package gateway

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/gateway/internal/core"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/secret"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// ProxyOptions configures RunProxy.
type ProxyOptions struct {
	// Listen is the proxy's address, such as "127.0.0.1:8080".
	Listen string
	// NoToken serves everyone, though Listen is not a loopback address.
	NoToken bool
	// StateDir keeps the CA, the token, the logins and the control socket. Clients trust its ca.crt.
	StateDir string
	// Log gets one JSON line for each event.
	Log io.Writer
	// Load gives the configuration, at the start and at each Reload.
	Load   func(context.Context) (contract.Setup, error)
	Reload <-chan os.Signal
}

// RunProxy serves the gateway as an HTTP proxy until ctx ends. It confines nothing:
// a client that ignores it goes its own way.
func RunProxy(ctx context.Context, options ProxyOptions) error {
	setup, err := options.Load(ctx)
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", options.Listen)
	if err != nil {
		return fmt.Errorf("%w; name another address with --listen", err)
	}
	defer func() { _ = listener.Close() }()
	address := netip.MustParseAddrPort(listener.Addr().String())
	local, err := dial.OnHost(address.Port())
	if err != nil {
		return err
	}
	output := eventlog.NewQueue(options.Log)
	defer output.Close()
	go keepHeadroom(ctx)
	p, err := core.New(core.Options{StateDir: options.StateDir, Log: output, Local: local})
	if err != nil {
		return err
	}
	defer func() { _ = p.Close() }()
	log := p.Logger()
	slog.SetDefault(log) // and with it the log package, which libraries use
	if err := p.Apply(setup); err != nil {
		return err
	}
	token, err := proxyToken(address.Addr(), options)
	if err != nil {
		return err
	}
	if token != "" {
		p.Parts.Secrets.Learn("the proxy's token", token)
	}
	if socket, err := control.Listen(filepath.Join(options.StateDir, control.SocketName)); err != nil {
		log.Warn("commands with --state cannot reach this proxy; a shorter path may help", "error", err)
	} else {
		commands := &http.Server{Handler: control.Handler(nil, p), ReadHeaderTimeout: 10 * time.Second}
		defer func() { _ = commands.Close() }()
		go func() { _ = commands.Serve(socket) }()
	}
	debug.FreeOSMemory() // what reading the configuration took
	log.Info("listening", "address", address.String(), "ca", filepath.Join(options.StateDir, ca.CertificateFile))
	if token != "" {
		log.Info("clients need the token in this file, as in http://postern:TOKEN@HOST:PORT", "file", filepath.Join(options.StateDir, tokenFile))
	} else if !address.Addr().IsLoopback() {
		log.Warn("with --no-token, anyone who can reach this address can use the secrets")
	}

	failed := make(chan error, 1)
	go func() { failed <- p.ServeProxy(listener, "agent", token) }()
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-failed:
			return err
		case <-options.Reload:
			if setup, err = options.Load(ctx); err == nil {
				err = p.Apply(setup)
			}
			if err != nil {
				log.Error("reload refused; the old configuration stays in force", "error", err)
			} else {
				log.Info("reloaded")
			}
		}
	}
}

const (
	tokenFile      = "token"
	minTokenLength = 16
)

// proxyToken returns what the clients of a proxy at addr must show, or "". It makes a token if there is none.
func proxyToken(addr netip.Addr, options ProxyOptions) (string, error) {
	if addr.IsLoopback() || options.NoToken {
		return "", nil
	}
	path := filepath.Join(options.StateDir, tokenFile)
	raw, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		raw = []byte(rand.Text() + "\n")
		err = atomicfile.Write(path, raw, 0o600)
	}
	if err != nil {
		return "", err
	}
	token, err := secret.Clean(path, raw)
	if err == nil && len(token) < minTokenLength {
		return "", fmt.Errorf("the token in %s has fewer than %d characters: delete the file, and the proxy makes one", path, minTokenLength)
	}
	return token, err
}
