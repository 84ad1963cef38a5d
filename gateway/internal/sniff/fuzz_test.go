package sniff

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"strings"
	"testing"
)

// recorded is a connection whose other side has sent in, and gets out.
type recorded struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (c *recorded) Read(p []byte) (int, error)  { return c.in.Read(p) }
func (c *recorded) Write(p []byte) (int, error) { return c.out.Write(p) }

// FuzzHello holds the name that is judged to the one that a real server would read.
func FuzzHello(f *testing.F) {
	for _, name := range []string{"a.test", "192.0.2.1"} {
		conn := &recorded{in: strings.NewReader("")}
		_ = tls.Client(conn, &tls.Config{ServerName: name, CurvePreferences: []tls.CurveID{tls.X25519}}).Handshake()
		f.Add(conn.out.Bytes())
	}
	f.Add(hello())
	f.Fuzz(func(t *testing.T, data []byte) {
		name, err := ServerName(bytes.NewReader(data))
		_ = tls.Server(&recorded{in: bytes.NewReader(data)}, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if Detect(data) != TLS || err == nil && name != hello.ServerName {
				t.Errorf("a server reads %q; the gateway reads %q, as protocol %d", hello.ServerName, name, Detect(data))
			}
			return nil, io.EOF
		}}).Handshake()
	})
}
