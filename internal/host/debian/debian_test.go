package debian_test

import (
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/host/debian"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
	"github.com/postern-sandbox/postern/internal/host/image"
)

func TestAddToTheBootstrappedBase(t *testing.T) {
	docker := enginetest.Require(t)
	run := func(args ...string) string {
		t.Helper()
		output, err := docker.Output(context.Background(), args...)
		if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return output
	}
	base, err := (&image.Builder{Engine: docker}).Base(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if base == image.DefaultBase {
		t.Skip("the base comes from a registry")
	}

	// The docker command hands the proxies of its configuration to every container.
	t.Setenv("DOCKER_HOST", run("context", "inspect", "--format", "{{.Endpoints.docker.Host}}"))
	t.Setenv("DOCKER_CONTEXT", "")
	t.Setenv("DOCKER_CONFIG", t.TempDir())
	const proxies = `{"proxies": {"default": {"httpProxy": "http://user:hunter2@127.0.0.1:1"}}}`
	if err := os.WriteFile(filepath.Join(os.Getenv("DOCKER_CONFIG"), "config.json"), []byte(proxies), 0o600); err != nil {
		t.Fatal(err)
	}
	proxied, err := engine.New()
	if err != nil {
		t.Fatal(err)
	}
	tag := "postern-test-" + strings.ToLower(rand.Text())
	if err := debian.Add(t.Context(), proxied, base, []string{"uuid-runtime", "git"}, tag); err != nil {
		t.Fatal(err)
	}
	defer run("image", "rm", tag)

	if description := run("image", "inspect", tag); strings.Contains(description, "hunter2") {
		t.Errorf("the image keeps the proxy's password:\n%s", description)
	}
	if start := run("image", "inspect", "--format", "{{len .Config.Entrypoint}} {{.Config.Cmd}}", tag); start != "0 [bash]" {
		t.Errorf("entrypoint's length and command = %q", start)
	}
	// uuid-runtime's own script makes the user, and would start a service.
	run("run", "--rm", "--network", "none", tag, "sh", "-exc", `
		uuidgen
		id uuidd
		test ! -e /run/uuidd/uuidd.pid
		test -z "$(dpkg --audit)"
		apt-get check
		test ! -e /postern-debs
		test "$(ls /usr/share/doc/uuid-runtime)" = copyright
		test "$(grep -rhoE '[a-z]+://[^/]+' /etc/apt/sources.list.d | sort -u)" = http://deb.debian.org
		test -z "$(find /var/lib/apt/lists -name '*Release')"`)
}
