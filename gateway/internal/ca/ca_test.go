package ca

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/pattern"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestLeavesPassOpenSSLsStrictCheck(t *testing.T) {
	need.Program(t, "openssl")
	dir := t.TempDir()
	authority := must(Open(dir, time.Now))
	for name, check := range map[string]string{"api.test": "-verify_hostname", strings.Repeat("long.", 20) + "test": "-verify_hostname", "203.0.113.1": "-verify_ip"} {
		leaf := must(authority.Leaf(must(pattern.ParseHost(name))))
		verify := exec.Command("openssl", "verify", "-x509_strict", "-purpose", "sslserver", check, name, "-CAfile", filepath.Join(dir, CertificateFile))
		verify.Stdin = bytes.NewReader(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Certificate[0]}))
		if output, err := verify.CombinedOutput(); err != nil || len(leaf.Leaf.AuthorityKeyId) == 0 {
			t.Errorf("%s: %v\n%s", name, err, output)
		}
	}
}

func TestLeavesAreBackdatedCachedRenewedAndBounded(t *testing.T) {
	now := time.Now()
	authority := must(Open(t.TempDir(), func() time.Time { return now }))
	host := pattern.Host{Name: "api.test"}
	first := must(authority.Leaf(host))
	if life := first.Leaf.NotAfter.Sub(first.Leaf.NotBefore); life != 24*time.Hour || now.Sub(first.Leaf.NotBefore) < time.Hour || must(authority.Leaf(host)) != first {
		t.Errorf("a leaf runs from %s for %s, or is not cached", first.Leaf.NotBefore, life)
	}
	for _, hours := range []int{14, 2, 7, 30, -72} { // the last sets the clock back
		now = now.Add(time.Duration(hours) * time.Hour)
		if leaf := must(authority.Leaf(host)).Leaf; now.Before(leaf.NotBefore) || leaf.NotAfter.Sub(now) < 7*time.Hour {
			t.Errorf("at %s the leaf runs from %s to %s", now, leaf.NotBefore, leaf.NotAfter)
		}
	}
	for i := range maxLeaves + 10 {
		must(authority.Leaf(pattern.Host{Name: fmt.Sprintf("h%d.test", i)}))
	}
	if cached := authority.leaves.Len(); cached != maxLeaves {
		t.Errorf("%d leaves are cached", cached)
	}
}

func TestTheCAIsKeptAndNeverReplaced(t *testing.T) {
	dir := t.TempDir()
	keyPath, certificatePath := filepath.Join(dir, KeyFile), filepath.Join(dir, CertificateFile)
	first := must(Open(dir, time.Now))
	if mode := must(os.Stat(keyPath)).Mode(); mode != 0o400 || first.root.PrivateKey.(*ecdsa.PrivateKey).Curve != elliptic.P256() {
		t.Errorf("the key has mode %v, or is not P-256", mode)
	}
	_ = os.Remove(certificatePath) // as if killed between the two writes
	must(Open(dir, time.Now))
	if !bytes.Equal(must(os.ReadFile(certificatePath)), first.CertificatePEM()) || bytes.Equal(must(Open(t.TempDir(), time.Now)).CertificatePEM(), first.CertificatePEM()) {
		t.Error("a folder does not have a CA of its own that lasts")
	}

	whole := must(os.ReadFile(keyPath))
	for name, damaged := range map[string][]byte{
		"missing": nil, "empty": {}, "cut": whole[:len(whole)/2], "later": bytes.Replace(whole, []byte("format 1"), []byte("format 2"), 1),
	} {
		_ = os.Remove(keyPath)
		if damaged != nil {
			_ = os.WriteFile(keyPath, damaged, 0o400)
		}
		_, err := Open(dir, time.Now)
		if after, _ := os.ReadFile(keyPath); !strings.Contains(fmt.Sprint(err), "restore ca.key") || !bytes.Equal(after, damaged) {
			t.Errorf("a %s key gave %v", name, err)
		}
	}
}
