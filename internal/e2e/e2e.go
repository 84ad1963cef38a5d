// Package e2e tests Postern as a user meets it: the built binary, real
// containers and ordinary clients.
//
// A test makes an internet, which is an internal Docker network with one test
// host on it, and sandboxes that have it as their outside. No packet leaves the
// networks that a test made. The harness is in the harness_*_test.go files; this
// file holds what the tests and the test host must agree on.
package e2e

import (
	"net/http"
	"net/netip"
	"strings"
)

// The test host's ports, besides DNS on 53, HTTP on 80 and HTTPS on 443.
const (
	// BannerPort speaks first, as SSH does, and then echoes one line.
	BannerPort = 2222
	// SSHPort is a real SSH server, on which every command is cat.
	SSHPort = 2200
	// EchoPort echoes datagrams, as does UDP port 443.
	EchoPort = 7777
)

const (
	// Banner is the line that BannerPort opens with.
	Banner = "SSH-2.0-testhost"
	// RootName is the common name of the test host's CA.
	RootName = "Test host CA"
	// GitPath is an empty repository that takes pushes.
	GitPath = "/git/repo.git"
	// GitTokenVar holds the password that GitPath requires.
	GitTokenVar = "GIT_TOKEN"
	// FilesDir is served under the URL path of the same name.
	FilesDir = "/files/"
	// CannedDir, in FilesDir, holds answers to any method as HOST/PATH. Where that is a
	// folder, the answer is its file named after the GraphQL operation, or else "index".
	CannedDir = "canned"
	// PrivatePath serves FilesDir too, with an ETag, to those who have GitTokenVar's value.
	PrivatePath = "/private/"
	// RegistryAddr gets the requests under /v2/, if a test starts an image registry there.
	RegistryAddr = "127.0.0.1:5000"
	// BotID, followed by GitTokenVar's value, is the token of the Telegram bot. That value is also AWS's secret key.
	BotID = "777:"
	// WhoAmIPath, and all below it, demands the same and echoes it, in gzip if it may.
	WhoAmIPath = "/whoami/"
)

// Credential returns the password of Basic authentication, or what follows any other scheme.
func Credential(header http.Header) string {
	if _, password, ok := (&http.Request{Header: header}).BasicAuth(); ok {
		return password
	}
	_, token, _ := strings.Cut(header.Get("Authorization"), " ")
	return token
}

// Kind says what a Record is of.
type Kind string

// The kinds of Record.
const (
	Ready Kind = "ready" // all listeners are open; Data is the CA's certificate
	DNS   Kind = "dns"
	HTTP  Kind = "http"
	TCP   Kind = "tcp"
	UDP   Kind = "udp"
)

// Record is one thing that the test host received, and one JSON line of its
// standard output. The gateway masks secrets in replies, so only a Record shows
// what really arrived.
type Record struct {
	Kind Kind
	From netip.Addr `json:",omitzero"`
	// Host is the name that a query or a request was for.
	Host string `json:",omitempty"`
	// Data is a request's URI, a line, a datagram, or a query's type.
	Data   string      `json:",omitempty"`
	Method string      `json:",omitempty"`
	Proto  string      `json:",omitempty"`
	TLS    bool        `json:",omitempty"`
	Header http.Header `json:",omitempty"`
}
