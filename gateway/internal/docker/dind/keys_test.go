package dind

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/ca"
)

func TestTheClientsKeyStaysInTheGatewayAndLasts(t *testing.T) {
	state, shared := t.TempDir(), t.TempDir()
	first, err := OpenKeys(state, shared)
	if err != nil {
		t.Fatal(err)
	}
	leaf := first.Certificates[0].Leaf
	if text, _ := os.ReadFile(filepath.Join(shared, "client.crt")); string(text) != string(ca.PEM(leaf.Raw)) {
		t.Errorf("the sidecar gets %s", text)
	}
	if again, err := OpenKeys(state, shared); err != nil || !again.Certificates[0].Leaf.Equal(leaf) || !again.RootCAs.Equal(first.RootCAs) {
		t.Errorf("a restart changed the keys: %v", err)
	}
}
