package debian_test

import (
	"context"
	"crypto/rand"
	"runtime"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/debian"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
	"github.com/postern-sandbox/postern/internal/host/image"
)

func TestAddToTheBootstrappedBase(t *testing.T) {
	docker := enginetest.Require(t)
	run := func(args ...string) string {
		t.Helper()
		output, err := engine.Run(context.Background(), docker.Command(context.Background(), args...))
		if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return output
	}
	base, err := (&image.Builder{Engine: docker}).Base(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if base == image.DefaultBase { // this machine has a registry, so nothing else has made a base
		base = "postern-test-" + strings.ToLower(rand.Text())
		need.Program(t, "apt-get")
		if err := debian.Bootstrap(t.Context(), docker, runtime.GOARCH, []string{"git"}, base); err != nil {
			t.Fatal(err)
		}
		defer run("image", "rm", base)
	}
	tag := "postern-test-" + strings.ToLower(rand.Text())
	if err := debian.Add(t.Context(), docker, base, []string{"uuid-runtime", "git"}, tag); err != nil {
		t.Fatal(err)
	}
	defer run("image", "rm", tag)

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
