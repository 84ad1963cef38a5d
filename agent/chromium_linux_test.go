package agent

import (
	"os"
	"path/filepath"
	"testing"
)

func TestChromiumTrustStaysOutOfTheHostsFiles(t *testing.T) {
	for mount, want := range map[string]bool{".": true, ".config": true, ".pki": false, ".pki/nssdb": false} {
		home := t.TempDir()
		if err := registerChromiumTrust(home, map[string]bool{filepath.Join(home, mount): true}); err != nil {
			t.Fatal(err)
		}
		if _, err := os.Stat(filepath.Join(home, ".pki/nssdb/pkcs11.txt")); (err == nil) != want {
			t.Errorf("with a mount at %s: %v", mount, err)
		}
	}
}
