package ca

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/postern-sandbox/postern/internal/atomicfile"
)

const (
	// KeyFile holds the key and its certificate, so that one rename stores both.
	KeyFile = "ca.key"
	// CertificateFile is a copy of the certificate, for clients.
	CertificateFile = "ca.crt"
	// formatLine starts KeyFile. PEM readers skip it.
	formatLine = "Postern CA, format 1\n"
)

// Open returns the authority kept in dir, and makes one if dir has none. It never
// replaces one, since clients would go on trusting the old.
func Open(dir string, now func() time.Time) (*Authority, error) {
	keyPath, certificatePath := filepath.Join(dir, KeyFile), filepath.Join(dir, CertificateFile)
	unusable := func(cause error) error {
		return fmt.Errorf("the CA in %s cannot be used: %w; restore %s, or delete it and %s to get a new CA "+
			"(in a sandbox: postern down --volumes)", dir, cause, KeyFile, CertificateFile)
	}
	stored, err := os.ReadFile(keyPath)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(certificatePath); err == nil {
			return nil, unusable(errors.New("its key is missing"))
		}
		stored, err = create(keyPath, now())
	}
	if err != nil {
		return nil, fmt.Errorf("opening the CA: %w", err)
	}
	root, err := parse(stored, now())
	if err != nil {
		return nil, unusable(err)
	}
	authority, err := newAuthority(root, now)
	if err != nil {
		return nil, err
	}
	if current, _ := os.ReadFile(certificatePath); !bytes.Equal(current, authority.CertificatePEM()) {
		err = atomicfile.Write(certificatePath, authority.CertificatePEM(), 0o644)
	}
	return authority, err
}

func create(path string, now time.Time) ([]byte, error) {
	root, err := newRoot(now)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	stored := append([]byte(formatLine), root...)
	return stored, atomicfile.Write(path, stored, 0o400)
}

func parse(stored []byte, now time.Time) (tls.Certificate, error) {
	if !bytes.HasPrefix(stored, []byte(formatLine)) {
		return tls.Certificate{}, errors.New("the file is damaged, or from a later Postern")
	}
	root, err := tls.X509KeyPair(stored, stored)
	if err == nil {
		err = root.Leaf.CheckSignatureFrom(root.Leaf)
	}
	if err != nil {
		return root, fmt.Errorf("the file is damaged (%w)", err)
	}
	if now.After(root.Leaf.NotAfter) {
		return root, errors.New("it has expired")
	}
	return root, nil
}
