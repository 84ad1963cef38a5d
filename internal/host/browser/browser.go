// Package browser sends the user to a page, and takes the answer of a login that ends on loopback.
package browser

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os/exec"
	"runtime"
	"strings"
	"time"
)

// loginTimeout is how long a person has to log in.
const loginTimeout = 15 * time.Minute

// Open shows an http or https page if it can. The caller has printed it too.
func Open(page string) {
	program := "xdg-open"
	if runtime.GOOS == "darwin" {
		program = "open"
	}
	go func() { _ = exec.Command(program, Printable(page)).Run() }()
}

// Printable percent-encodes each byte of a URL that a terminal might act on.
func Printable(page string) string {
	var text strings.Builder
	for _, c := range []byte(page) {
		if c <= ' ' || c > '~' {
			fmt.Fprintf(&text, "%%%02X", c)
		} else {
			text.WriteByte(c)
		}
	}
	return text.String()
}

// Callback is the address that an authorization server sends the browser back to.
type Callback struct{ listener net.Listener }

// Listen takes a port of 127.0.0.1, or with 0 any.
func Listen(ctx context.Context, port uint16) (*Callback, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp4", fmt.Sprintf("127.0.0.1:%d", port))
	return &Callback{listener}, err
}

// URL is the redirect URI.
func (c *Callback) URL() string { return "http://" + c.listener.Addr().String() + "/callback" }

// Close frees the port.
func (c *Callback) Close() { _ = c.listener.Close() }

// Await hands finish the address that page ends on, from the browser or from a pasted
// line. It ignores requests without page's state, which any site can cause.
func (c *Callback) Await(ctx context.Context, page string, pasted io.Reader, finish func(address string) error) error {
	asked, err := url.Parse(page)
	if err != nil {
		return err
	}
	ended := make(chan error, 1)
	end := func(err error) {
		select {
		case ended <- err:
		default:
		}
	}
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("state") != asked.Query().Get("state") {
			http.NotFound(w, r)
			return
		}
		err, text := finish(r.URL.RequestURI()), "Postern is logged in. You can close this page.\n"
		if err != nil {
			text = "The login failed. The terminal says why.\n"
		}
		w.Header().Set("Content-Length", fmt.Sprint(len(text)))
		fmt.Fprint(w, text)
		_ = http.NewResponseController(w).Flush() // the browser may have left
		end(err)
	})}
	defer func() { _ = server.Close() }()
	go func() { _ = server.Serve(c.listener) }()
	go func() {
		for lines := bufio.NewScanner(pasted); lines.Scan(); {
			if line := strings.Trim(lines.Text(), " \t\r\"'<>"); line != "" {
				end(finish(line))
				return
			}
		}
	}()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(loginTimeout):
		return errors.New("no answer came within 15 minutes: start again")
	}
}
