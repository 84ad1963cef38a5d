package agent

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/postern-sandbox/postern/agent/internal/nssdb"
	"github.com/postern-sandbox/postern/internal/contract"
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

func TestChromiumGetsOnlyTheAddedRoots(t *testing.T) {
	root := func(name string) []byte {
		key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
		template := &x509.Certificate{Subject: pkix.Name{CommonName: name}}
		der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		if err != nil {
			t.Fatal(err)
		}
		return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	}
	dir := t.TempDir()
	if err := writeChromiumTrust(dir, slices.Concat(root("public root"), []byte(contract.AddedRootsLine), root("added root"))); err != nil {
		t.Fatal(err)
	}
	database, err := os.ReadFile(filepath.Join(dir, nssdb.FileName))
	if public, added := bytes.Contains(database, []byte("public root")), bytes.Contains(database, []byte("added root")); public || !added {
		t.Errorf("the database has the public root: %v, and the added one: %v (%v)", public, added, err)
	}
}
