// Package truststore converts sets of root certificates between the formats that
// an image's tools read. It does not parse the certificates themselves: Go refuses
// some old roots that other libraries accept.
package truststore

import (
	"bytes"
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/pavlo-v-chernykh/keystore-go/v4"
	"software.sslmate.com/src/go-pkcs12"
)

// javaPassword is the one that every JDK ships its cacerts with.
const javaPassword = "changeit"

// Set holds certificates once each, in the order they were added. The zero Set is empty.
type Set struct {
	certs [][]byte // DER
	seen  map[string]bool
}

func (s *Set) add(der []byte) {
	if s.seen == nil {
		s.seen = map[string]bool{}
	}
	if !s.seen[string(der)] {
		s.seen[string(der)] = true
		s.certs = append(s.certs, der)
	}
}

// AddPEM adds the certificates in text, and skips all else.
func (s *Set) AddPEM(text []byte) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			s.add(block.Bytes)
		}
	}
}

// AddJava adds the roots of a cacerts file: JKS, or PKCS #12 as from JDK 18 on.
func (s *Set) AddJava(data []byte) error {
	store := keystore.New(keystore.WithOrderedAliases())
	failures := store.Load(bytes.NewReader(data), []byte(javaPassword))
	if failures == nil {
		for _, alias := range store.Aliases() {
			if entry, err := store.GetTrustedCertificateEntry(alias); err == nil {
				s.add(entry.Certificate.Content)
			}
		}
		return nil
	}
	for _, password := range []string{"", javaPassword} {
		certs, err := pkcs12.DecodeTrustStore(data, password)
		if err == nil {
			for _, cert := range certs {
				s.add(cert.Raw)
			}
			return nil
		}
		failures = errors.Join(failures, err)
	}
	return fmt.Errorf("neither JKS nor PKCS #12 with the default password: %w", failures)
}

// PEM returns the set as a bundle.
func (s *Set) PEM() []byte {
	var text []byte
	for _, der := range s.certs {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return text
}

// Java returns the set as JKS, which every JDK reads without being told a password.
func (s *Set) Java() ([]byte, error) {
	store := keystore.New(keystore.WithOrderedAliases())
	for _, der := range s.certs {
		entry := keystore.TrustedCertificateEntry{Certificate: keystore.Certificate{Type: "X.509", Content: der}}
		if err := store.SetTrustedCertificateEntry(fmt.Sprintf("%x", sha256.Sum256(der)), entry); err != nil {
			return nil, err
		}
	}
	var data bytes.Buffer
	err := store.Store(&data, []byte(javaPassword))
	return data.Bytes(), err
}
