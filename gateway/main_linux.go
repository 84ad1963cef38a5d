package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/setup"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/privilege"
	"github.com/postern-sandbox/postern/internal/record"
)

const (
	controlSocket = contract.RunDir + "/" + control.SocketName
	// startTimeout is how long `control` waits for a gateway that is still starting.
	startTimeout = time.Minute
)

// Main runs `postern gateway ARGS` and returns its exit status.
func Main(args []string) int {
	commands := map[string]func() error{
		"run":      run,
		"serve":    serve, // what run becomes once it has no privileges
		"control":  asGatewayUser(joinControl),
		"offline":  asGatewayUser(serveOffline),
		"health":   asGatewayUser(func() error { return control.AtSocket(controlSocket).Health(context.Background()) }),
		"selftest": selfTest,
	}
	if len(args) != 1 || commands[args[0]] == nil {
		fmt.Fprintln(os.Stderr, "usage: postern gateway run|control|offline|health|selftest")
		return 2
	}
	if err := commands[args[0]](); err != nil {
		if !errors.Is(err, errLogged) {
			fmt.Fprintln(os.Stderr, "postern gateway:", err)
		}
		return 1
	}
	return 0
}

// asGatewayUser runs command as the gateway's user. `docker exec` starts it as
// root, which without DAC_OVERRIDE can open neither the socket nor the state.
func asGatewayUser(command func() error) func() error {
	return func() error {
		if os.Geteuid() == 0 {
			if err := privilege.Become(contract.GatewayUID, contract.GatewayUID); err != nil {
				return err
			}
		}
		return command()
	}
}

// joinControl makes standard input and output a connection to the control socket.
func joinControl() error {
	client := control.AtSocket(controlSocket)
	for deadline := time.Now().Add(startTimeout); ; time.Sleep(10 * time.Millisecond) {
		conn, err := client.Dial(context.Background())
		if err == nil {
			joinStreams(conn)
			return nil
		}
		// The socket's folder is closed to this user until the gateway has claimed it.
		starting := errors.Is(err, control.ErrNotRunning) || errors.Is(err, os.ErrPermission)
		if !starting || time.Now().After(deadline) {
			return fmt.Errorf("%w: see its container's log", err)
		}
	}
}

// serveOffline is joinControl for a gateway that is not running. It runs in a
// container of its own that has the gateway's state, and answers from the files.
func serveOffline() error {
	listener, err := net.Listen("unix", "@postern-offline") // an abstract socket, private to this container
	if err != nil {
		return err
	}
	go func() {
		_ = controlServer(control.Handler(setup.Stored{StateDir: contract.StateDir}, nil)).Serve(listener)
	}()
	conn, err := net.Dial("unix", listener.Addr().String())
	if err == nil {
		joinStreams(conn)
	}
	return err
}

// controlServer serves commands, and the record.
func controlServer(commands http.Handler) *http.Server {
	events := record.InDir(filepath.Join(contract.StateDir, record.Dir))
	return &http.Server{Handler: control.WithEvents(commands, events), ReadHeaderTimeout: time.Minute}
}

// joinStreams copies between conn and the standard streams until either side ends.
func joinStreams(conn net.Conn) {
	go func() {
		_, _ = io.Copy(conn, os.Stdin) // however it ends, the host has left
		_ = conn.Close()
	}()
	_, _ = io.Copy(os.Stdout, conn)
}
