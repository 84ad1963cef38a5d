// Package enginetest guards the tests that need a Docker engine.
package enginetest

import (
	"context"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// Require returns the local engine. It skips the test under -short, and when no
// engine answers or there is no Compose; with CI=true the latter are failures.
func Require(t testing.TB) *engine.Engine {
	t.Helper()
	if testing.Short() {
		t.Skip("needs a Docker engine, and -short is set")
	}
	docker, err := probe()
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatalf("needs a Docker engine, and CI=true forbids skipping: %v", err)
	}
	if err != nil {
		t.Skipf("needs a Docker engine: %v", err)
	}
	return docker
}

var probe = sync.OnceValues(func() (*engine.Engine, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	docker, err := engine.New()
	if err != nil {
		return nil, err
	}
	if err := docker.Endpoint.RequireLocal(); err != nil {
		return nil, err
	}
	if _, err := docker.Info(ctx); err != nil {
		return nil, err
	}
	if _, err := docker.Compose(ctx); err != nil {
		return nil, err
	}
	return docker, nil
})
