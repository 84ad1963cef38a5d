package consent

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"strings"
	"testing"
)

func link(t *testing.T, target, name string) {
	t.Helper()
	_ = os.Remove(name)
	check(t, os.Symlink(target, name))
}

func TestPathsCountByWhereTheyLead(t *testing.T) {
	root := enter(t)
	write(t, "../data/key", "")
	write(t, "../private/key", "")
	link(t, "../data", "link")
	const text = "agent: {mounts: ['link:/d:ro']}\nsecrets: {KEY: {hosts: [a.example], from: {file: link/key}}}"
	accept(t, text)
	link(t, "../private", "link")
	wantChanges(t, root, text, "+ agent.mounts: /private (by way of /work/link) at /d, read-only\n"+
		"~ secrets.KEY.from: the file /private/key (by way of /work/link/key) (was the file /data/key (by way of /work/link/key))")
}

func TestTheAcceptedRootsAreTheOnesTrusted(t *testing.T) {
	enter(t)
	const text = "tls: {extra_roots: [ca.pem]}"
	corp, other := certificate(t, "Corp"), certificate(t, "Other")
	write(t, "ca.pem", corp)
	cfg := parse(t, text)
	r, err := Check(cfg)
	check(t, err)
	write(t, "ca.pem", corp+other)
	check(t, r.Accept())
	if gateway, err := cfg.Gateway(); err != nil || gateway.ExtraRoots != corp {
		t.Errorf("the gateway gets %q, %v", gateway.ExtraRoots, err)
	}
	if got := lines(review(t, text).Changes); len(got) != 1 || !strings.HasPrefix(got[0], "+ tls.extra_roots: CN=Other in ") {
		t.Errorf("got %q", got)
	}
}

func certificate(t *testing.T, name string) string {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}
