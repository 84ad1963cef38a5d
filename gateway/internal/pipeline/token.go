package pipeline

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

var errNoToken = &refusal.Refusal{
	Code:    refusal.ProxyTokenRequired,
	Message: "this proxy can be reached from other machines, so it needs its token",
	Remediation: "Give the proxy as http://postern:TOKEN@HOST:PORT. Its operator has the token in the file `token` of the proxy's --state folder, " +
		"and can start it with --no-token to serve everyone",
}

// authenticate reports whether the connection's first request has the token. If not, it has answered
// that request, and nothing that the client sent is logged.
func (c *connection) authenticate(token string, deadline time.Time) bool {
	end, err := c.readHead(deadline)
	if errors.Is(err, wire.ErrHeadTooLarge) { // the token may be in what has been read
		end = len(c.first)
	} else if err != nil {
		return false
	}
	if hasToken(c.first[:end], token) {
		return true
	}
	event, body := c.newEvent(record.KindHTTP, policy.Destination{}), errNoToken.JSON()
	event.Status = http.StatusProxyAuthRequired
	_ = c.conn.SetWriteDeadline(deadline)
	fmt.Fprintf(c.conn, "HTTP/1.1 407 Proxy Authentication Required\r\nProxy-Authenticate: Basic realm=\"postern\"\r\n"+
		"%s: %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s", refusal.Header, errNoToken.Code, len(body), body)
	c.drop(event, errNoToken)
	return false
}

// hasToken looks at the first Proxy-Authorization of a request's head. The token is a bearer
// token, the password of any user, or a user with no password.
func hasToken(head []byte, token string) bool {
	for line := range bytes.Lines(head) {
		name, value, _ := strings.Cut(string(line), ":")
		if !strings.EqualFold(name, "Proxy-Authorization") {
			continue
		}
		scheme, given, _ := strings.Cut(strings.TrimSpace(value), " ")
		given = strings.TrimSpace(given)
		if strings.EqualFold(scheme, "Basic") {
			pair, _ := base64.StdEncoding.DecodeString(given)
			user, password, _ := strings.Cut(string(pair), ":")
			given = cmp.Or(password, user)
		}
		// Digests are compared, so that the time does not tell the token's length either.
		got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token))
		return subtle.ConstantTimeCompare(got[:], want[:]) == 1
	}
	return false
}
