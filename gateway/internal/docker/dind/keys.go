package dind

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	daemonName = "postern-dind"
	clientName = "postern-gateway"
)

// OpenKeys returns the gateway's side of mutual TLS, and writes the daemon's in
// sharedDir. Each side trusts the other's one certificate, and no authority. Both
// are kept in stateDir, as a running daemon does not read them again.
func OpenKeys(stateDir, sharedDir string) (*tls.Config, error) {
	daemon, daemonText, err := openIdentity(stateDir, daemonName, x509.ExtKeyUsageServerAuth)
	if err != nil {
		return nil, err
	}
	client, _, err := openIdentity(stateDir, clientName, x509.ExtKeyUsageClientAuth)
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		atomicfile.Write(filepath.Join(sharedDir, filepath.Base(contract.DaemonIdentity)), daemonText, 0o400),
		atomicfile.Write(filepath.Join(sharedDir, filepath.Base(contract.DaemonClient)), ca.PEM(client.Leaf.Raw), 0o444),
	)
	roots := x509.NewCertPool()
	roots.AddCert(daemon.Leaf)
	return &tls.Config{
		Certificates: []tls.Certificate{client}, RootCAs: roots, ServerName: daemonName, MinVersion: tls.VersionTLS13,
		NextProtos:         []string{"http/1.1"}, // over HTTP/2, gRPC reaches BuildKit past the daemon's routes
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}, err
}

func openIdentity(dir, name string, usage x509.ExtKeyUsage) (identity tls.Certificate, text []byte, err error) {
	path := filepath.Join(dir, name+".pem")
	text, err = os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if text, err = newIdentity(name, usage); err == nil {
			err = atomicfile.Write(path, text, 0o400)
		}
	}
	if err == nil {
		identity, err = tls.X509KeyPair(text, text)
	}
	if err != nil {
		err = fmt.Errorf("%s cannot be used: %w; delete it from the gateway's volume, and restart the Docker sidecar", path, err)
	}
	return identity, text, err
}

func newIdentity(name string, usage x509.ExtKeyUsage) ([]byte, error) {
	return ca.SelfSigned(&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: time.Unix(0, 0), NotAfter: time.Now().AddDate(100, 0, 0),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{usage},
	})
}
