package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/host/engine/enginetest"
)

// internet is an internal network with a test host on it. See ./testhost.
type internet struct {
	network string
	host    container
	addr    netip.Addr
	// root is the certificate of the test host's CA, as PEM.
	root string
	// key is the real secret of this internet's sandboxes, and the git password.
	key string
	// files is the folder that the test host serves at FilesDir.
	files string
}

// newInternet returns one that lasts until the test ends. The options are added
// to the test host's `docker create`.
func newInternet(t testing.TB, options ...string) *internet {
	t.Helper()
	require(t)
	// The name sorts after a sandbox's own. Docker gives a container the default route
	// of its first network by name, and fails to join one that would change it.
	n := &internet{network: unique("test-postern"), key: unique("sk-Real") + unique(""), files: t.TempDir()}
	n.createNetwork(t)
	const program = "/opt/testhost"
	n.host = startContainer(t, append([]string{
		"--network", n.network, "--ip", n.addr.String(), "--env", GitTokenVar + "=" + n.key,
		"--volume", filepath.Join(binDir, "testhost") + ":" + program + ":ro", "--volume", n.files + ":" + FilesDir + ":ro",
	}, options...), program, n.addr.String())
	n.root = n.await(t, Ready, "").Data
	return n
}

// createNetwork takes a free /28 of a documentation range, which the gateway
// counts as public. Other tests, and the demo, may hold parts of it.
func (n *internet) createNetwork(t testing.TB) {
	t.Helper()
	eventually(t, func() error {
		first := 16 * rand.IntN(16)
		n.addr = netip.AddrFrom4([4]byte{203, 0, 113, byte(first + 14)})
		created := docker(t, enginetest.IsolatedNetwork(n.network, fmt.Sprintf("203.0.113.%d/28", first))...)
		if strings.Contains(created.Stderr, "overlap") {
			return created.is(0)
		}
		id := created.want(t, 0)
		t.Cleanup(func() { docker(t, "network", "rm", id).want(t, 0) })
		return nil
	})
}

// at returns the test host's address with a port.
func (n *internet) at(port uint16) string { return netip.AddrPortFrom(n.addr, port).String() }

// received returns the records so far whose Host or Data holds text.
func (n *internet) received(t testing.TB, text string) []Record {
	t.Helper()
	return slices.DeleteFunc(jsonLines[Record](t, n.host.logs(t).Stdout), func(r Record) bool {
		return !strings.Contains(r.Host+r.Data, text)
	})
}

// await returns the first record of a kind whose Host or Data holds text. Records
// are in order, so all that arrived before it can then be read too.
func (n *internet) await(t testing.TB, kind Kind, text string) (found Record) {
	t.Helper()
	eventually(t, func() error {
		for _, found = range n.received(t, text) {
			if found.Kind == kind {
				return nil
			}
		}
		return fmt.Errorf("the test host has no %s record with %q; %s", kind, text, n.host.logs(t))
	})
	return found
}

func jsonLines[T any](t testing.TB, text string) (values []T) {
	t.Helper()
	for line := range strings.Lines(text) {
		var value T
		if err := json.Unmarshal([]byte(line), &value); err != nil {
			t.Fatalf("%q is not a line of JSON: %v", line, err)
		}
		values = append(values, value)
	}
	return values
}
