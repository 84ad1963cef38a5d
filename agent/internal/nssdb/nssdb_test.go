package nssdb

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func certificate(name string) []byte {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}}
	return must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
}

func asPEM(der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}) }

// Chromium itself reads such a database in the container tests.
func TestSQLiteReadsTheDatabase(t *testing.T) {
	need.That(t, exec.Command("python3", "-c", "import sqlite3").Run() == nil, "Python's sqlite3")
	const read = `import sqlite3, sys
db = sqlite3.connect(sys.argv[1])
print(*db.execute("pragma integrity_check").fetchone())
for der, in db.execute("select c.a11 from nssPublic c join nssPublic t on t.rowid = c.id + 1 and t.a82 = c.a82 where hex(t.ace536358) = 'CE534352'"):
    print(der.hex())`
	for _, tt := range []struct{ count, nameLength int }{{0, 0}, {1, 10}, {400, 60}, {5, maxCertificate/2 - 200}} {
		var bundle []byte
		want := "ok\n"
		for i := range tt.count {
			der := certificate(fmt.Sprint(i, strings.Repeat("x", tt.nameLength)))
			bundle, want = append(bundle, asPEM(der)...), want+fmt.Sprintf("%x\n", der)
		}
		path := filepath.Join(t.TempDir(), FileName)
		if err := os.WriteFile(path, must(Build(bundle)), 0o644); err != nil {
			t.Fatal(err)
		}
		if got, err := exec.Command("python3", "-c", read, path).CombinedOutput(); string(got) != want {
			t.Errorf("%+v: %v; read %d bytes, want %d: %.300s", tt, err, len(got), len(want), got)
		}
	}
}

func TestABadCertificateCostsOnlyItself(t *testing.T) {
	good := asPEM(certificate("good"))
	for want, bad := range map[string][]byte{"read a certificate": []byte("junk"), "over the limit": certificate(strings.Repeat("x", pageSize))} {
		got, err := Build(append(asPEM(bad), good...))
		if !strings.Contains(fmt.Sprint(err), want) || string(got) != string(must(Build(good))) {
			t.Errorf("got %v; want %q, and a database of the good certificate", err, want)
		}
	}
}

func TestRegister(t *testing.T) {
	const older, newer, own = ".pki/nssdb/pkcs11.txt", ".local/share/pki/nssdb/pkcs11.txt", "library=own.so\nname=Own"
	for _, tt := range []struct {
		present         []string
		want, wantStart string
	}{
		{nil, older, "library=libsoftokn3.so\n"},
		{[]string{newer}, newer, own + "\n\nlibrary=libsoftokn3.so\n"},
		{[]string{newer, older}, older, own + "\n\nlibrary=libsoftokn3.so\n"},
	} {
		home := t.TempDir()
		for _, name := range tt.present {
			_ = os.MkdirAll(filepath.Dir(filepath.Join(home, name)), 0o700)
			_ = os.WriteFile(filepath.Join(home, name), []byte(own), 0o600)
		}
		for range 2 {
			if err := Register(ModuleList(home), "/run/ours"); err != nil {
				t.Fatal(err)
			}
		}
		if got := string(must(os.ReadFile(filepath.Join(home, tt.want)))); !strings.HasPrefix(got, tt.wantStart) || strings.Count(got, "sql:/run/ours") != 1 {
			t.Errorf("with %q, %s holds %q", tt.present, tt.want, got)
		}
	}
}

func TestRegisterRefusesWhatIsNoList(t *testing.T) {
	pipe, huge := filepath.Join(t.TempDir(), "pipe"), filepath.Join(t.TempDir(), "huge")
	_ = syscall.Mkfifo(pipe, 0o600)
	_ = os.WriteFile(huge, make([]byte, maxModuleList+1), 0o600)
	for _, list := range []string{pipe, huge} {
		if err := Register(list, "/run/ours"); !strings.Contains(fmt.Sprint(err), "remove it") {
			t.Errorf("%s: %v", list, err)
		}
	}
}
