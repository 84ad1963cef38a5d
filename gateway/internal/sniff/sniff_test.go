package sniff

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/crypto/cryptobyte"
)

func TestDetect(t *testing.T) {
	for want, starts := range map[Protocol][]string{
		Undecided: {"", "\x16", "\x16\x03\x01\x02\x00", "GE", "GET /a HTTP/1.1", "\r\n\r\n", "ping"},
		TLS:       {"\x16\x03\x01\x02\x00\x01", "\x16\x00\x00\x02\x00\x01", "\x15\x03\x01\x00\x02\x01", "\x16\x03\x03\x00\x00\x16"},
		HTTP1: {
			"GET / HTTP/1.1\r\n", "\r\nget\t/a b  http/1.0\n", strings.Repeat("M", 999) + " * HTTP/1.1\n",
			"GET /" + strings.Repeat("a", maxLine), strings.Repeat("\n", maxLine),
		},
		HTTP2: {"PRI * HTTP/2.0\r\n"},
		Opaque: {
			"SSH-2.0-OpenSSH_9.2 Debian\r\n", "EHLO a.test\r\n", "GET key\r\n", "*1\r\n$4\r\nPING\r\n", "\x00\x00\x00\x08\x04\xd2\x16\x2f",
			"\x16\x01\x00\x00\x01\x00\x00\x00", "\x14\x03\x00\x00\x01\x00", "{\"a\":1}", strings.Repeat("x", maxLine),
		},
	} {
		for _, start := range starts {
			if got := Detect([]byte(start)); got != want {
				t.Errorf("%.40q is %d, want %d", start, got, want)
			}
		}
	}
}

func hello(extensions ...[]byte) []byte {
	b := cryptobyte.NewBuilder([]byte{recordHandshake, 3, 1})
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
		b.AddUint8(typeClientHello)
		b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) {
			b.AddBytes(make([]byte, 2+32+1+2+1))
			b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(bytes.Join(extensions, nil)) })
		})
	})
	return b.BytesOrPanic()
}

func sni(names ...string) []byte {
	var list []byte
	for _, name := range names {
		list = append(append(list, 0, 0, byte(len(name))), name...)
	}
	return append([]byte{0, extensionSNI, 0, byte(len(list) + 2), 0, byte(len(list))}, list...)
}

func TestServerName(t *testing.T) {
	decoyECH := []byte{0xfe, 0x0d, 0, 2, 0, 0}
	for name, tc := range map[string]struct {
		data []byte
		want string
	}{
		"named": {hello(decoyECH, sni("A.test.")), "A.test."}, "nameless": {hello(decoyECH), ""},
		"two extensions": {hello(sni("a.test"), sni("b.test")), "error"}, "two names": {hello(sni("a.test", "b.test")), "error"},
		"cut": {hello(sni("a.test"))[:50], "error"}, "broken extension": {hello(sni("a.test"), []byte{1}), "error"},
		"empty record": {append([]byte{recordHandshake, 3, 1, 0, 0}, hello(sni("a.test"))...), "error"},
	} {
		got, err := ServerName(iotest.OneByteReader(bytes.NewReader(tc.data)))
		if err != nil {
			got = "error"
		}
		if got != tc.want {
			t.Errorf("%s: got %q (%v)", name, got, err)
		}
	}
}

func TestServerNameOfARealClient(t *testing.T) {
	client, server := net.Pipe()
	defer func() { _ = server.Close() }()
	go func() { _ = tls.Client(client, &tls.Config{ServerName: "api.test"}).Handshake() }()
	if got, err := ServerName(server); got != "api.test" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAHelloHasALimit(t *testing.T) {
	_, err := ServerName(io.MultiReader(strings.NewReader("\x16\x03\x01\x00\x04\x01\x01\x00\x00"), iotest.ErrReader(io.ErrNoProgress)))
	if err == nil || !strings.Contains(err.Error(), "larger than 64 KiB") {
		t.Errorf("got %v", err)
	}
}
