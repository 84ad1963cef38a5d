package dockerapi

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/docker/dockercheck"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// lingerTimeout is how long the agent may still write to a stream that has ended. To
// close with its bytes unread would reset the connection, and lose the last output.
const lingerTimeout = 5 * time.Second

// counter counts the bytes of a body.
type counter struct{ atomic.Int64 }

func (c *counter) Write(data []byte) (int, error) {
	c.Add(int64(len(data)))
	return len(data), nil
}

func (c *counter) count(body io.Reader) io.ReadCloser { return io.NopCloser(io.TeeReader(body, c)) }

// Write sends a part of the answer at once.
func (x *exchange) Write(data []byte) (int, error) {
	n, err := x.w.Write(data)
	x.event.BytesDown += int64(n)
	if err != nil {
		return n, err
	}
	return n, x.control.Flush()
}

// relay passes an ordinary answer on.
func (x *exchange) relay(answer *http.Response) {
	header, copyBody := x.w.Header(), copyAll
	maps.Copy(header, answer.Header)
	header.Del("Connection")
	if x.r.Header.Get("Upgrade") != "" || x.call.Upgrade != "" {
		header.Set("Connection", "close")
	}
	if version := header.Get("Api-Version"); version != "" {
		header.Set("Api-Version", fmt.Sprint("1.", clampMinor(version)))
	}
	switch {
	case x.has(dockercheck.ShowsBinds) || answer.StatusCode >= http.StatusBadRequest:
		copyBody = copyUnpinned
		header.Del("Content-Length")
	case x.has(dockercheck.ShowsVersion):
		copyBody = copyClamped
		header.Del("Content-Length")
	}
	x.event.Status = answer.StatusCode
	x.w.WriteHeader(answer.StatusCode)
	_ = x.control.Flush() // the client starts a container only once it has the header of its wait
	if err := copyBody(x, answer.Body); err != nil {
		x.event.Code = refusal.BodyCut
		if x.r.Context().Err() != nil {
			x.event.Code = refusal.ClientLeft
		}
		panic(http.ErrAbortHandler) // so that it does not look whole
	}
}

func copyAll(to io.Writer, from io.Reader) error {
	_, err := io.Copy(to, from)
	return err
}

// copyUnpinned shows binds as the agent wrote them.
func copyUnpinned(to io.Writer, from io.Reader) error {
	undecided := len(contract.Bind{}.Pinned()) - 1
	var held []byte
	for chunk := make([]byte, 32<<10); ; {
		n, err := from.Read(chunk)
		held = contract.PinPrefix.ReplaceAll(append(held, chunk[:n]...), nil)
		ready := len(held)
		if err == nil {
			ready = max(0, ready-undecided)
		}
		if ready > 0 {
			if _, err := to.Write(held[:ready]); err != nil {
				return err
			}
		}
		held = held[ready:]
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

var apiVersion = regexp.MustCompile(`("ApiVersion":\s*")([\d.]+)`)

// copyClamped lowers the API version in the answer to the newest that the gateway serves.
func copyClamped(to io.Writer, from io.Reader) error {
	text, err := io.ReadAll(io.LimitReader(from, maxAnswer))
	if err != nil {
		return err
	}
	return copyAll(to, bytes.NewReader(apiVersion.ReplaceAllFunc(text, func(field []byte) []byte {
		match := apiVersion.FindSubmatch(field)
		return fmt.Appendf(nil, "%s1.%d", match[1], clampMinor(string(match[2])))
	})))
}

type halfCloser interface {
	io.Writer
	CloseWrite() error
}

// splice joins the agent to a connection that has ceased to speak HTTP. The end of
// the agent's input is passed on, and the output still flows.
func (x *exchange) splice(answer *http.Response) {
	daemon, raw := answer.Body.(halfCloser)
	if !raw || x.call.Upgrade == "" {
		x.fail(errors.New("the daemon switched protocols unasked"))
		return
	}
	_, _ = io.CopyN(io.Discard, x.r.Body, lightBody) // such as the `{}` of an attach, which is no input
	conn, buffered, err := x.control.Hijack()
	if err != nil {
		x.fail(err)
		return
	}
	defer func() { _ = conn.Close() }()
	status := "101 UPGRADED"
	x.event.Status = answer.StatusCode
	if x.r.Header.Get("Upgrade") == "" { // as the daemon answers such a client
		status, x.event.Status = "200 OK", http.StatusOK
		answer.Header.Del("Connection")
		answer.Header.Del("Upgrade")
	}
	_, _ = buffered.WriteString("HTTP/1.1 " + status + "\r\n")
	_ = answer.Header.Write(buffered)
	_, _ = buffered.WriteString("\r\n")
	if buffered.Flush() != nil {
		return
	}
	// Reading on through buffered would let net/http mistake the end of the input for the client leaving, and cancel the call.
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	input, sent := x.up.count(io.MultiReader(bytes.NewReader(early), conn)), make(chan struct{})
	go func() {
		defer close(sent)
		if copyAll(daemon, input) == nil {
			_ = daemon.CloseWrite()
		} else if copyAll(io.Discard, input) != nil { // the agent has gone, and not just the input's reader
			_ = answer.Body.Close()
		}
	}()
	x.event.BytesDown, _ = io.Copy(conn, answer.Body)
	_ = answer.Body.Close()
	if agent, ok := conn.(halfCloser); ok {
		_ = agent.CloseWrite()
	}
	_ = conn.SetReadDeadline(time.Now().Add(lingerTimeout))
	<-sent
}
