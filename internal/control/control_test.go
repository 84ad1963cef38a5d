package control

import (
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// refuser fails each command with words that show what arrived.
type refuser struct{}

func (refuser) Load(_ context.Context, s contract.Setup) error {
	return errors.New("load " + s.Secrets["KEY"])
}
func (refuser) Forget(context.Context) error                        { return errors.New("forget") }
func (refuser) Config(context.Context) (*gatewayconf.Config, error) { return nil, nil }
func (refuser) Health(context.Context) error                        { return nil }

func TestCommands(t *testing.T) {
	t.Chdir(t.TempDir()) // a socket's path must be short
	client, ctx := AtSocket(SocketName), t.Context()
	if err := client.Health(ctx); !errors.Is(err, ErrNotRunning) {
		t.Errorf("with no socket: %v", err)
	}

	must(t, os.WriteFile(SocketName, nil, 0o600)) // as if left by an earlier run
	l, err := Listen(SocketName)
	must(t, err)
	defer func() { _ = l.Close() }()
	go func() { _ = http.Serve(l, Handler(refuser{}, nil)) }()

	must(t, client.Health(ctx))
	info, err := os.Stat(SocketName)
	must(t, err)
	got := []string{
		client.Load(ctx, contract.Setup{Secrets: map[string]string{"KEY": "value"}}).Error(),
		client.Forget(ctx).Error(),
		info.Mode().Perm().String(),
	}
	if diff := cmp.Diff([]string{"load value", "forget", "-rw-------"}, got); diff != "" {
		t.Error(diff)
	}
}

func TestReadSetupRefuses(t *testing.T) {
	for name, text := range map[string]string{
		"empty":         "",
		"unknown field": `{"config":{"egress":{"stricter":true}}}`,
		"too large":     `{"secrets":{"KEY":"` + strings.Repeat("x", MaxSetupSize) + `"}}`,
	} {
		if _, err := ReadSetup(strings.NewReader(text)); err == nil {
			t.Errorf("%s: no error", name)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
