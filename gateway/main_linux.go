package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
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
	// startTimeout is how long `load` waits for a gateway that is still starting.
	startTimeout   = 20 * time.Second
	commandTimeout = time.Minute
)

// Main runs `postern gateway ARGS` and returns its exit status.
func Main(args []string) int {
	commands := map[string]func() error{
		"run":      run,
		"serve":    serve, // what run becomes once it has no privileges
		"load":     withControl(load),
		"forget":   withControl(forget),
		"control":  withControl(joinControl),
		"events":   withControl(printEvents),
		"selftest": selfTest,
		"health":   withControl(func(ctx context.Context, c control.Client) error { return c.Health(ctx) }),
	}
	if len(args) != 1 || commands[args[0]] == nil {
		fmt.Fprintln(os.Stderr, "usage: postern gateway run|load|forget|health|control|events|selftest")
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

// withControl runs command as the gateway's user. `docker exec` starts it as
// root, which without DAC_OVERRIDE can open neither the socket nor the state.
func withControl(command func(context.Context, control.Client) error) func() error {
	return func() error {
		if os.Geteuid() == 0 {
			if err := privilege.Become(contract.GatewayUID, contract.GatewayUID); err != nil {
				return err
			}
		}
		ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
		defer cancel()
		return command(ctx, control.AtSocket(controlSocket))
	}
}

func load(ctx context.Context, client control.Client) error {
	given, err := control.ReadSetup(os.Stdin)
	if err != nil {
		return err
	}
	for deadline := time.Now().Add(startTimeout); time.Now().Before(deadline); time.Sleep(25 * time.Millisecond) {
		// The socket's folder is closed to this user until the gateway has claimed it.
		if err = client.Load(ctx, given); err == nil {
			state, err := client.State(ctx)
			return errors.Join(err, json.NewEncoder(os.Stdout).Encode(state))
		}
		if !errors.Is(err, control.ErrNotRunning) && !errors.Is(err, os.ErrPermission) {
			return err
		}
	}
	return fmt.Errorf("%w after %s: see its container's log", err, startTimeout)
}

func forget(ctx context.Context, client control.Client) error {
	err := client.Forget(ctx)
	if err == nil {
		return nil
	}
	if errors.Is(err, control.ErrNotRunning) {
		err = nil
	}
	return errors.Join(err, setup.Erase(contract.StateDir))
}

// joinControl makes standard input and output a connection to the control socket.
func joinControl(ctx context.Context, client control.Client) error {
	conn, err := client.Dial(ctx)
	if err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(conn, os.Stdin) // however it ends, the host has left
		_ = conn.Close()
	}()
	_, _ = io.Copy(os.Stdout, conn)
	return nil
}

// printEvents reads a record.Query, and answers it until standard input ends or all is printed.
func printEvents(context.Context, control.Client) error {
	var query record.Query
	if err := json.NewDecoder(os.Stdin).Decode(&query); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // however it ends, the host has left
		cancel()
	}()
	return record.InDir(filepath.Join(contract.StateDir, record.Dir))(ctx, query, os.Stdout)
}
