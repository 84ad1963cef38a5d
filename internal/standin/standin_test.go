package standin

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRecordsWhatArrivesUntilItsInputEnds(t *testing.T) {
	identity, err := NewIdentity("api.test")
	check(t, err)
	stdin, input := io.Pipe()
	output, stdout := io.Pipe()
	defer func() { _ = input.Close() }()
	go func() { _ = stdout.CloseWithError(Serve(stdin, stdout)) }()
	setup, err := json.Marshal(Setup{HTTPS: "127.0.0.1:0", DNS: "127.0.0.1:0", Certificate: identity.Certificate, Key: identity.Key})
	check(t, err)
	_, err = input.Write(setup)
	check(t, err)
	records := json.NewDecoder(output)
	var ready Record
	check(t, records.Decode(&ready))
	var got []Record
	ended := make(chan error)
	go func() {
		for {
			var record Record
			if err := records.Decode(&record); err != nil {
				ended <- err
				return
			}
			got = append(got, record)
		}
	}()

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(identity.Root)
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, ServerName: "api.test"}}}
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+ready.HTTPS, nil)
	check(t, err)
	request.Host = "api.test:8443"
	request.Header.Set("Authorization", "Bearer x")
	response, err := client.Do(request)
	check(t, err)
	var echo Echo
	check(t, json.NewDecoder(response.Body).Decode(&echo))
	check(t, response.Body.Close())
	if echo.YouSent != "Bearer x" {
		t.Errorf("echoed %q, want the credential", echo.YouSent)
	}
	answer, err := dns.Exchange(new(dns.Msg).SetQuestion("other.test.", dns.TypeA), ready.DNS)
	check(t, err)
	if answer.Rcode != dns.RcodeNameError {
		t.Errorf("answered %v, want NXDOMAIN", answer)
	}

	check(t, input.Close())
	if err := <-ended; !errors.Is(err, io.EOF) {
		t.Errorf("Serve ended with %v", err)
	}
	want := []Record{
		{Kind: Connection, From: "127.0.0.1"},
		{Kind: Request, From: "127.0.0.1", Host: "api.test", Authorization: "Bearer x"},
		{Kind: Query, From: "127.0.0.1", Host: "other.test."},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("records (-want +got):\n%s", diff)
	}
}

func TestFailsWithoutASetup(t *testing.T) {
	var stderr strings.Builder
	if status := Main(strings.NewReader(""), io.Discard, &stderr); status != 1 || !strings.Contains(stderr.String(), "postern demo") {
		t.Errorf("got status %d and %q", status, stderr.String())
	}
}
