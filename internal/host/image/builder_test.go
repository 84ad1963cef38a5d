package image

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
)

// fixture is a Builder on the real engine and source, with a sandbox's name.
type fixture struct {
	*Builder
	t    *testing.T
	name string

	mu   sync.Mutex // guards said while builds run
	said string
}

// newFixture makes the test parallel.
func newFixture(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{t: t, name: "test-" + strings.ToLower(rand.Text())}
	f.Builder = &Builder{Engine: enginetest.Require(t), Source: os.DirFS("../../.."), Progress: func(message string) {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.said += message + "\n"
	}}
	t.Cleanup(func() {
		if err := f.Remove(context.Background(), f.name); err != nil {
			t.Error(err)
		}
	})
	return f
}

func (f *fixture) ensure(spec Spec) Images {
	f.t.Helper()
	spec.Name, f.said = f.name, ""
	images, err := f.Ensure(f.t.Context(), spec)
	if err != nil {
		f.t.Fatal(err)
	}
	return images
}

func (f *fixture) docker(args ...string) string {
	f.t.Helper()
	output, err := engine.Run(context.Background(), f.Engine.Command(context.Background(), args...))
	if err != nil {
		f.t.Fatalf("docker %s: %v\n%s", args[0], err, output)
	}
	return output
}

func (f *fixture) shell(image, script string) string {
	f.t.Helper()
	return f.docker("run", "--rm", "--network", "none", "--entrypoint", "sh", image, "-ec", script)
}

func (f *fixture) base() string {
	f.t.Helper()
	base, err := f.Base(f.t.Context())
	if err != nil {
		f.t.Fatal(err)
	}
	return base
}

func TestDefaultImages(t *testing.T) {
	f := newFixture(t)
	first := f.ensure(Spec{})
	requireContains(t, f.shell(GatewayName(f.name), "iptables-nft -V; iptables-legacy -V; test -s "+contract.SystemBundle+"; "+
		strings.Join([]string{"stat -c '%u:%g %a %n'", contract.StateDir, contract.SharedDir, contract.SharedBinary}, " ")+"; "+
		strings.Join([]string{"cmp", contract.ImageBinary, contract.SharedBinary}, " ")),
		"nf_tables", "legacy",
		fmt.Sprintf("%d:%[1]d 700 %s", contract.GatewayUID, contract.StateDir),
		fmt.Sprintf("%d:%[1]d 755 %s\n", contract.GatewayUID, contract.SharedDir),
		fmt.Sprintf("%d:%[1]d 755 %s", contract.GatewayUID, contract.SharedBinary))
	requireContains(t, f.shell(AgentName(f.name), "curl --version; git --version"), "libcurl", "git version")

	if second := f.ensure(Spec{}); !cmp.Equal(second, first) || f.said != "" {
		t.Errorf("with nothing changed, %v became %v:\n%s", first, second, f.said)
	}

	if id, err := f.Gateway(t.Context(), f.name); id != first.Gateway {
		t.Errorf("Gateway = %q, %v; want %q", id, err, first.Gateway)
	}

	if err := f.Remove(t.Context(), f.name); err != nil {
		t.Fatal(err)
	}
	if left := f.docker("image", "ls", "--quiet", "postern-"+f.name+"-*"); left != "" {
		t.Errorf("Remove left %s", left)
	}
	if third := f.ensure(Spec{}); !cmp.Equal(third, first) || f.said != "" {
		t.Errorf("Remove did not keep the cache: %v became %v:\n%s", first, third, f.said)
	}
}

func TestPackages(t *testing.T) {
	f := newFixture(t)
	f.ensure(Spec{Image: DefaultBase, Packages: []string{"jq", "bash"}})
	requireContains(t, f.shell(AgentName(f.name), "jq -n 6*7"), "42")
}

func TestBaseWithoutShellOrRoot(t *testing.T) {
	f := newFixture(t)
	spec := Spec{Name: f.name, Build: folder(t, map[string]string{
		"Dockerfile": "FROM scratch\nCOPY app /\nUSER 1234\n" + `ENTRYPOINT ["/app", "$HOME \"a\" 'b'"]` + "\n" + `CMD ["serve"]`,
		"app":        "first version",
	})}
	files := func() string {
		container := f.docker("create", "--network", "none", AgentName(f.name))
		defer f.docker("rm", container)
		return f.docker("export", container)
	}
	first := f.ensure(spec)
	requireContains(t, files(), "first version", `["/app","$HOME \"a\" 'b'"]`, `["serve"]`)
	if start, err := f.Start(t.Context(), spec); err != nil || fmt.Sprint(start) != `{[/app $HOME "a" 'b'] [serve] 1234 []}` {
		t.Errorf("Start = %v, %v", start, err)
	}
	f.ensure(spec)
	if f.said != "" {
		t.Errorf("with nothing changed:\n%s", f.said)
	}

	// The Dockerfile is swapped after it has been accepted.
	accepted, err := os.ReadFile(filepath.Join(spec.Build, "Dockerfile"))
	f.Accepted = func(string) ([]byte, bool) { return accepted, true }
	for name, text := range map[string]string{"app": "second version, which no earlier run has cached: " + f.name, "Dockerfile": "swapped"} {
		if err := errors.Join(err, writeFile(filepath.Join(spec.Build, name), []byte(text), 0o755)); err != nil {
			t.Fatal(err)
		}
	}
	if preview, err := f.Preview(t.Context(), spec); err != nil || preview.Agent != Unbuilt || preview.Gateway != first.Gateway || f.said != "" {
		t.Errorf("Preview = %v, %v, and said %q", preview, err, f.said)
	}
	second := f.ensure(spec)
	requireContains(t, files(), "second version")
	if second.Gateway != first.Gateway {
		t.Error("the agent's context changed the gateway")
	}
	if named := f.ensure(Spec{Image: builtName(f.name)}); !cmp.Equal(named, second) {
		t.Errorf("the same base as agent.image gave %v, want %v", named, second)
	}
}

func TestOneOfSeveralCallersBuilds(t *testing.T) {
	f := newFixture(t)
	spec := Spec{Name: f.name, Build: folder(t, map[string]string{"Dockerfile": "FROM scratch\nLABEL test=" + f.name})}
	var group errgroup.Group
	for range 3 {
		group.Go(func() error {
			_, err := f.Start(t.Context(), spec)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	f.docker("image", "rm", "--force", f.docker("image", "ls", "--quiet", builtName(f.name)))
	if builds := strings.Count(f.said, "Building"); builds != 1 {
		t.Errorf("%d builds:\n%s", builds, f.said)
	}
}

func TestFailuresNameTheCause(t *testing.T) {
	f := newFixture(t)
	// Nothing listens on port 1 of the engine's loopback.
	const absent = "127.0.0.1:1/absent"
	for _, test := range []struct {
		spec Spec
		want []string
	}{
		{Spec{Image: absent}, []string{"agent.image", absent, "docker load"}},
		{Spec{Build: t.TempDir()}, []string{"agent.build", "Dockerfile"}},
		{Spec{Build: folder(t, map[string]string{"Dockerfile": "FROM " + f.base() + "\nRUN echo code-$((6*7)); false"})},
			[]string{"agent.build", "code-42"}},
		{Spec{Packages: []string{"postern-no-such-package"}}, []string{"Unable to locate package postern-no-such-package"}},
	} {
		test.spec.Name = f.name
		_, err := f.Ensure(t.Context(), test.spec)
		requireContains(t, fmt.Sprint(err), test.want...)
	}
}
