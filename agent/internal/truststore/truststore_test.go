package truststore

import (
	"crypto/x509"
	"encoding/pem"
	"net/http/httptest"
	"testing"

	"github.com/google/go-cmp/cmp"
	"software.sslmate.com/src/go-pkcs12"
)

func TestFormats(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	certs := []*x509.Certificate{server.Certificate()}
	want := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certs[0].Raw}))
	key := string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: []byte("key")}))

	var set Set
	set.AddPEM([]byte("# a comment\n" + want + key + want))
	if diff := cmp.Diff(want, string(set.PEM())); diff != "" {
		t.Error(diff)
	}

	jks, err := set.Java()
	must(t, err)
	open, err := pkcs12.Passwordless.EncodeTrustStore(certs, "")
	must(t, err)
	locked, err := pkcs12.Modern.EncodeTrustStore(certs, javaPassword)
	must(t, err)
	for name, data := range map[string][]byte{"JKS": jks, "PKCS #12": open, "PKCS #12 with a password": locked} {
		var set Set
		if err := set.AddJava(data); err != nil || string(set.PEM()) != want {
			t.Errorf("%s: got %q, %v", name, set.PEM(), err)
		}
	}
	if set.AddJava([]byte(want)) == nil {
		t.Error("PEM passed as a Java store")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
