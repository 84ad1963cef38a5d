// Package ca is a sandbox's certificate authority.
package ca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/postern-sandbox/postern/internal/pattern"
)

const (
	leafLife = 24 * time.Hour
	// backdate allows for a client whose clock is behind, as a VM's is after sleep.
	backdate = time.Hour
	// renewBefore allows for a client whose clock is ahead.
	renewBefore = 8 * time.Hour
	maxLeaves   = 1024
	rootLife    = 20 * 365 * 24 * time.Hour
)

// Authority signs a leaf for each intercepted host. It is safe for concurrent use.
type Authority struct {
	root    tls.Certificate
	leafKey *ecdsa.PrivateKey // never stored
	leaves  *lru.Cache[pattern.Host, *tls.Certificate]
	now     func() time.Time
}

func newAuthority(root tls.Certificate, now func() time.Time) (*Authority, error) {
	leafKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	leaves, err := lru.New[pattern.Host, *tls.Certificate](maxLeaves)
	return &Authority{root: root, leafKey: leafKey, leaves: leaves, now: now}, err
}

// CertificatePEM returns the certificate that clients must trust.
func (a *Authority) CertificatePEM() []byte {
	return PEM(a.root.Leaf.Raw)
}

// Leaf returns a server certificate for host.
func (a *Authority) Leaf(host pattern.Host) (*tls.Certificate, error) {
	if host.Name != "" {
		host = pattern.Host{Name: host.Name}
	}
	now := a.now()
	if cached, ok := a.leaves.Get(host); ok && now.After(cached.Leaf.NotBefore) && now.Add(renewBefore).Before(cached.Leaf.NotAfter) {
		return cached, nil
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{Organization: []string{"Postern"}},
		NotBefore:             now.Add(-backdate),
		NotAfter:              now.Add(leafLife - backdate),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}
	if name := host.String(); len(name) <= 64 { // the most that a common name holds
		template.Subject.CommonName = name
	}
	if host.Name != "" {
		template.DNSNames = []string{host.Name}
	} else {
		template.IPAddresses = []net.IP{host.Addr.AsSlice()}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.root.Leaf, a.leafKey.Public(), a.root.PrivateKey)
	if err != nil {
		return nil, fmt.Errorf("signing a certificate for %s: %w", host, err)
	}
	parsed, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	leaf := &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: a.leafKey, Leaf: parsed}
	a.leaves.Add(host, leaf)
	return leaf, nil
}

// newRoot returns a key and its certificate as PEM.
func newRoot(now time.Time) ([]byte, error) {
	return SelfSigned(&x509.Certificate{
		// The name differs for each sandbox, so that no client takes one CA for another.
		Subject:               pkix.Name{Organization: []string{"Postern"}, CommonName: "Postern sandbox CA " + rand.Text()[:10]},
		NotBefore:             now.Add(-30 * 24 * time.Hour),
		NotAfter:              now.Add(rootLife),
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
		MaxPathLenZero:        true,
	})
}

// SelfSigned returns a new P-256 key and the certificate that it gives itself, as PEM.
func SelfSigned(template *x509.Certificate) ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return append(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), PEM(certificate)...), nil
}

// PEM encodes a certificate.
func PEM(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}
