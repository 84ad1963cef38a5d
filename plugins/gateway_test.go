package plugins_test

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/refusal"
	"github.com/postern-sandbox/postern/internal/standin"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func parse(t *testing.T, text string) *config.Config {
	t.Helper()
	cfg, err := config.Parse([]byte("version: 1\n"+text), filepath.Join(t.TempDir(), config.FileName))
	check(t, err)
	return cfg
}

// A call is a line of a table: "OUTCOME METHOD HOST/PATH [| DETAIL]...".
//
// The outcome is "pass"; "anon" for a pass on which the placeholder must stay as it
// is; or a refusal's code. A detail is "Name: value" for a header, "form BODY", "json BODY",
// "graphql DOCUMENT", "push REF [CAPABILITY]" (or "create" or "delete"), or "says TEXT" for a refusal's words.
// $NAME is a secret's placeholder, and basic(USER:PASSWORD) a Basic credential.
type call struct {
	outcome, method, url, says string
	header                     http.Header
	body                       string
}

var basic = regexp.MustCompile(`basic\((.*)\)`)

func parseCall(line string, secret func(name string) string) call {
	line = basic.ReplaceAllStringFunc(os.Expand(line, secret), func(found string) string {
		return "Basic " + base64.StdEncoding.EncodeToString([]byte(basic.FindStringSubmatch(found)[1]))
	})
	parts := strings.Split(strings.TrimSpace(line), " | ")
	words := strings.Fields(parts[0])
	c := call{outcome: words[0], method: words[1], url: words[2], header: http.Header{}}
	if !strings.Contains(c.url, "://") {
		c.url = "https://" + c.url
	}
	for _, detail := range parts[1:] {
		contentType := ""
		switch kind, text, _ := strings.Cut(detail, " "); kind {
		case "says":
			c.says = text
		case "form":
			contentType, c.body = "application/x-www-form-urlencoded", text
		case "json":
			contentType, c.body = "application/json", text
		case "graphql":
			contentType, c.body = "application/json", fmt.Sprintf(`{"query": %q}`, text)
		case "push", "create", "delete":
			ref, capability, _ := strings.Cut(text, " ")
			ids := map[string][2]int{"push": {1, 2}, "create": {0, 2}, "delete": {1, 0}}[kind]
			command := fmt.Sprintf("%040d %040d %s\x00%s", ids[0], ids[1], ref, capability)
			contentType, c.body = "application/x-git-receive-pack-request", fmt.Sprintf("%04x%s0000", len(command)+4, command)
		default:
			c.header.Set(strings.TrimSuffix(kind, ":"), text)
		}
		if contentType != "" {
			c.header.Set("Content-Type", contentType)
		}
	}
	return c
}

func lines(table string) []string { return strings.Split(strings.TrimSpace(table), "\n") }

func realValue(name string) string { return "real-value-of-" + name }

// world is a gateway with one stand-in behind it for every host of a table.
type world struct {
	cfg      *config.Config
	client   *http.Client
	arrivals chan call
}

// wantCalls sends each call of table through a gateway that has the plugins, under `default: deny`.
func wantCalls(t *testing.T, plugins, table string) {
	t.Helper()
	wantCallsUnder(t, plugins, "{default: deny}", table)
}

func wantCallsUnder(t *testing.T, plugins, egress, table string) {
	t.Helper()
	var hosts []string
	for _, line := range lines(table) {
		target, err := url.Parse(parseCall(line, realValue).url)
		check(t, err)
		hosts = append(hosts, target.Hostname())
	}
	w := newWorld(t, fmt.Sprintf("plugins: {%s}\negress: %s\n", plugins, egress), hosts)
	for _, line := range lines(table) {
		if err := w.try(t, line); err != nil {
			t.Errorf("with %s\n%s\n\t%v", plugins, line, err)
		}
	}
}

func (w *world) try(t *testing.T, line string) error {
	sent := parseCall(line, func(name string) string { return cmp.Or(w.cfg.Secrets[name].Placeholder, "no-such-secret") })
	req, err := http.NewRequestWithContext(t.Context(), sent.method, sent.url, strings.NewReader(sent.body))
	check(t, err)
	req.Header = sent.header
	resp, err := w.client.Do(req)
	if err != nil {
		return err
	}
	answer, err := io.ReadAll(resp.Body)
	check(t, cmp.Or(err, resp.Body.Close()))

	code, want := resp.Header.Get(refusal.Header), sent
	if len(w.arrivals) == 0 {
		if code != sent.outcome || !strings.Contains(string(answer), sent.says) {
			return fmt.Errorf("did not arrive: %s %s", resp.Status, answer)
		}
		return nil
	}
	got := <-w.arrivals
	if sent.outcome == "pass" {
		want = parseCall(line, realValue)
	} else if sent.outcome != "anon" {
		return fmt.Errorf("arrived as %+v", got)
	}
	same := got.method == want.method && got.url == want.url && got.body == want.body
	for name := range want.header {
		same = same && got.header.Get(name) == want.header.Get(name)
	}
	if !same {
		return fmt.Errorf("arrived as %+v, want %+v", got, want)
	}
	return nil
}

// newWorld reaches the stand-in as the gateway's upstream proxy, and gives each
// name a documentation address. So ports are the real ones, and no name is looked up.
func newWorld(t *testing.T, text string, hosts []string) *world {
	t.Helper()
	w := &world{arrivals: make(chan call, 1)}
	identity, err := standin.NewIdentity(hosts...)
	check(t, err)
	addresses := map[string]string{}
	for _, host := range hosts {
		addresses[host] = "203.0.113.1"
	}
	fixed, err := json.Marshal(addresses)
	check(t, err)
	w.cfg = parse(t, text+fmt.Sprintf("dns: {upstreams: ['127.0.0.1:9'], hosts: %s}", fixed))
	setup := contract.Setup{Secrets: map[string]string{}}
	setup.Config, err = w.cfg.Gateway()
	check(t, err)
	setup.Config.ExtraRoots, setup.Config.Egress.Proxy = string(identity.Root), &gatewayconf.Proxy{URL: w.serve(t, identity)}
	for name := range w.cfg.Secrets {
		setup.Secrets[name] = realValue(name)
	}

	address, authority := runGateway(t, setup)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(append(authority, identity.Root...))
	w.client = &http.Client{Transport: &http.Transport{
		Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: address}), TLSClientConfig: &tls.Config{RootCAs: roots},
	}}
	t.Cleanup(w.client.CloseIdleConnections)
	return w
}

// serve starts the stand-in, which answers inside each tunnel itself, and returns its URL.
func (w *world) serve(t *testing.T, identity standin.Identity) string {
	certificate, err := tls.X509KeyPair(identity.Certificate, identity.Key)
	check(t, err)
	server := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		conn, _, err := http.NewResponseController(out).Hijack()
		if err != nil {
			return
		}
		defer func() { _ = conn.Close() }()
		fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\n")
		scheme := "http://"
		if r.URL.Port() != "80" {
			scheme, conn = "https://", tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{certificate}})
		}
		if r, err = http.ReadRequest(bufio.NewReader(conn)); err == nil {
			body, _ := io.ReadAll(r.Body) // a short one fails the comparison
			w.arrivals <- call{method: r.Method, url: scheme + r.Host + r.RequestURI, header: r.Header, body: string(body)}
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

// runGateway returns the gateway's address and its CA's certificate.
func runGateway(t *testing.T, setup contract.Setup) (address string, authority []byte) {
	log, logWriter := io.Pipe()
	state, ended := t.TempDir(), make(chan struct{})
	go func() {
		defer close(ended)
		logWriter.CloseWithError(gateway.RunProxy(t.Context(), gateway.ProxyOptions{
			Listen: "127.0.0.1:0", StateDir: state, Log: logWriter,
			Load: func(context.Context) (contract.Setup, error) { return setup, nil },
		}))
	}()
	t.Cleanup(func() { <-ended })
	var listening struct{ Address, CA string }
	for events := json.NewDecoder(log); listening.Address == ""; {
		check(t, events.Decode(&listening))
	}
	go func() { _, _ = io.Copy(io.Discard, log) }()
	authority, err := os.ReadFile(listening.CA)
	check(t, err)
	return listening.Address, authority
}
