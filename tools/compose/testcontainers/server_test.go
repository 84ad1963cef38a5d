// Package testcontainers is an ordinary user of that library, which knows nothing
// of Postern. The end-to-end tests run it in an agent.
package testcontainers

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/network"
	"github.com/testcontainers/testcontainers-go/wait"
)

func TestServer(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	private, err := network.New(t.Context())
	testcontainers.CleanupNetwork(t, private)
	must(err)
	server, err := testcontainers.Run(t.Context(), "base",
		testcontainers.WithCmd("sh", "-c", "echo serving; exec httpd -f -h /tmp"),
		testcontainers.WithFiles(testcontainers.ContainerFile{Reader: strings.NewReader("a page"), ContainerFilePath: "/tmp/index.html", FileMode: 0o644}),
		testcontainers.WithExposedPorts("80/tcp"),
		network.WithNetwork([]string{"server"}, private),
		testcontainers.WithWaitStrategy(wait.ForLog("serving"), wait.ForListeningPort("80/tcp"), wait.ForHTTP("/")),
	)
	testcontainers.CleanupContainer(t, server, testcontainers.StopTimeout(0))
	must(err)

	url, err := server.PortEndpoint(t.Context(), "80/tcp", "http")
	must(err)
	answer, err := http.Get(url)
	must(err)
	defer func() { _ = answer.Body.Close() }()
	if page, err := io.ReadAll(answer.Body); err != nil || string(page) != "a page" {
		t.Errorf("got %q, %v", page, err)
	}
	if status, _, err := server.Exec(t.Context(), []string{"curl", "-fsS", "http://server/"}); err != nil || status != 0 {
		t.Errorf("curl ended with %d, %v", status, err)
	}
}
