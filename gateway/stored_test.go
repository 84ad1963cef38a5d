package gateway

import (
	"crypto/x509"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/gateway/internal/core"
	"github.com/postern-sandbox/postern/gateway/internal/docker/dind"
	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/gateway/internal/setup"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/record"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Each folder in testdata/stored is a gateway's volume as a release wrote it, with made-up
// secrets. Add one for each new format, and never change one.
func TestWhatEarlierReleasesStoredStillOpens(t *testing.T) {
	for _, sample := range must(os.ReadDir("testdata/stored")) {
		dir := t.TempDir()
		if err := os.CopyFS(dir, os.DirFS(filepath.Join("testdata/stored", sample.Name()))); err != nil {
			t.Fatal(err)
		}
		var lines []record.Line
		if err := record.InDir(filepath.Join(dir, record.Dir)).Lines(t.Context(), record.Query{}, func(raw []byte) error {
			lines = append(lines, record.Line{})
			return json.Unmarshal(raw, &lines[len(lines)-1])
		}); err != nil || len(lines) != 3 || !strings.HasSuffix(lines[1].Format(false), "GET     200 1.31kB    84ms api.example.test/user [sent KEY]") {
			t.Fatalf("the record has %+v, %v", lines, err)
		}
		then := func() time.Time { return lines[0].Time }

		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(must(os.ReadFile(filepath.Join(dir, ca.CertificateFile))))
		leaf := must(must(ca.Open(dir, then)).Leaf(pattern.Host{Name: "a.test"}))
		must(must(x509.ParseCertificate(leaf.Certificate[0])).Verify(x509.VerifyOptions{Roots: roots, CurrentTime: then()}))

		stored := string(must(os.ReadFile(filepath.Join(dir, "postern-gateway.pem"))))
		if keys := must(dind.OpenKeys(dir, t.TempDir())); !strings.Contains(stored, string(ca.PEM(keys.Certificates[0].Leaf.Raw))) {
			t.Error("the key for the Docker sidecar was replaced")
		}

		vault := &mint.Vault{Dir: must(mint.OpenStore(dir, t.TempDir())), Now: then, Learn: func(string, ...string) {}, Renewed: func(string, error) {}}
		source := must(vault.Source("MCP_TOKEN", gatewayconf.Secret{OAuth: &gatewayconf.OAuth{Server: "https://mcp.example.test/mcp"}}, nil, nil))
		source.Activate()
		if token, refused := source.Value(t.Context()); token != "sample-access-token" {
			t.Errorf("the token is %q: %v", token, refused)
		}

		// The sample's CA will expire, and the pipeline keeps the real time.
		_, _ = os.Remove(filepath.Join(dir, ca.KeyFile)), os.Remove(filepath.Join(dir, ca.CertificateFile))
		p := must(core.New(core.Options{StateDir: dir, Log: io.Discard}))
		manager := &setup.Manager{Pipeline: p, StateDir: dir, SharedDir: t.TempDir(), Binary: os.DevNull, Ready: func() error { return nil }}
		err := manager.Start(func(string) string { return "" })
		if state := must(p.State(t.Context())); err != nil || manager.Health(t.Context()) != nil || !state.Paused || len(state.Secrets) != 2 {
			t.Errorf("the gateway has %+v: %v, %v", state, err, manager.Health(t.Context()))
		}
	}
}
