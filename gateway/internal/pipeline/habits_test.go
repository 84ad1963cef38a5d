package pipeline_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"net/http"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// These tests follow what particular clients and services do over several steps.

func TestARefusedWebSocketLeavesTheClientItsFallback(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound+"egress: {rules: [{deny: [api.test], paths: [/closed]}]}")
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/closed" {
				t.Error("the refused handshake arrived")
			} else if r.Header.Get("Upgrade") == "websocket" {
				rw.WriteHeader(http.StatusUpgradeRequired)
			}
		}, h2, h1)
		const upgrade = " HTTP/1.1\r\nHost: api.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
		conn := w.connectTLS(d, "api.test:443")
		w.wantRefusal(w.send(conn, "GET /closed"+upgrade), 403, refusal.RequestNotAllowed)
		if got := w.send(conn, "GET /open"+upgrade); got.StatusCode != http.StatusUpgradeRequired {
			t.Errorf("the origin's 426 came as %d %s", got.StatusCode, got.body)
		}
		if got := w.send(conn, "POST /open HTTP/1.1\r\nHost: api.test\r\n\r\n"); got.StatusCode != http.StatusOK {
			t.Errorf("the fallback got %d %s", got.StatusCode, got.body)
		}
	})
}

// A signed URL is refused by its host if a credential comes with it.
func TestEachHopOfARedirectIsARequestOfItsOwn(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound+"egress: {rules: [{deny: [denied.test]}, {deny: [other.test], methods: [PUT]}]}")
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			http.Redirect(rw, r, "https:/"+r.URL.Path+"/asset?sig=a%2Fb", http.StatusFound)
		}, h2)
		arrivals, client := w.record("other.test:443", h1), w.client(d, h1)
		client.CheckRedirect = nil
		for _, header := range []string{"Accept: */*", "Authorization: Bearer " + placeholder} {
			w.do(client, request("HEAD", "https://api.test/other.test", "", header))
			if got := receive(t, "the second hop", arrivals); got.Target != "/asset?sig=a%2Fb" || got.Header["Authorization"] != nil {
				t.Errorf("with %q, the download's host got %+v", header, got)
			}
		}
		w.wantRefusal(w.do(client, request("GET", "https://api.test/denied.test", "")), 403, refusal.HostNotAllowed)
	})
}

// A container registry takes the key at one host, and the token that it buys at another.
func TestATokenThatAKeyBoughtIsLeftAlone(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		const issued = "issued.registry.token"
		w := newWorld(t, "secrets: {KEY: {hosts: [api.test, other.test]}}")
		w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
			if _, password, _ := r.BasicAuth(); password == realKey {
				flush(rw, issued)
			}
		}, h2)
		arrivals := w.record("other.test:443", h1)
		token := w.get(d, "https://api.test/jwt/auth", "Authorization: "+basic("user:"+placeholder)).body
		w.get(d, "https://other.test/v2/", "Authorization: Bearer "+token)
		if got := receive(t, "the pull", arrivals).Header.Get("Authorization"); got != "Bearer "+issued {
			t.Errorf("the registry got %q", got)
		}
	})
}

// To a server, a browser's decoy looks like this: a hello encrypted to a key that it lacks.
func TestAnEncryptedHelloIsServedByItsOuterName(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, bound+"egress: {default: deny, rules: [{allow: [other.test]}]}")
		for _, host := range []string{"api.test", "other.test"} {
			w.serve(host+":443", say("hello"), h1)
			conn := tls.Client(w.connect(d, host+":443"), &tls.Config{RootCAs: w.roots, ServerName: "inner.test", EncryptedClientHelloConfigList: echConfigs(host)})
			// The client says so only after a whole handshake, verified for the outer name.
			if err := conn.Handshake(); !errors.As(err, new(*tls.ECHRejectionError)) {
				t.Errorf("%s: the handshake ended in %v", host, err)
			}
			_ = conn.Close()
		}
		w.event(func(e event) bool { return e.Kind == "tls" && e.Host == "other.test" && e.Decision == "allow" })
	})
}

// echConfigs offers a new X25519 key, with HKDF-SHA256 and AES-128-GCM.
func echConfigs(outerName string) []byte {
	sized := func(data ...[]byte) []byte {
		all := slices.Concat(data...)
		return append([]byte{0, byte(len(all))}, all...)
	}
	key := must(ecdh.X25519().GenerateKey(rand.Reader)).PublicKey().Bytes()
	return sized([]byte{0xfe, 0x0d}, sized([]byte{1, 0, 0x20}, sized(key), sized([]byte{0, 1, 0, 1}), sized([]byte(outerName)), sized()))
}

func TestAnAllowedNameIsFollowedToItsNewAddress(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, "egress: {default: deny, rules: [{allow: [cdn.test]}]}")
		w.addRecords("cdn.test. 0 A 203.0.113.50")
		for _, next := range []byte{51, 52} {
			here := w.addressOf("cdn.test:443").String()
			w.serve("cdn.test:443", say(here), h1)
			if got := w.get(d, "https://cdn.test/"); got.body != here {
				t.Errorf("got %q, want the server at %s", got.body, here)
			}
			w.mu.Lock()
			w.zone[len(w.zone)-1] = &dns.A{Hdr: *w.zone[len(w.zone)-1].Header(), A: []byte{203, 0, 113, next}}
			w.mu.Unlock()
		}
	})
}
