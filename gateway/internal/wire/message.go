// Package wire carries HTTP messages without changing them.
//
// net/http's server and transport sort and respell headers, add some and drop
// others. So on HTTP/1 this package reads each head itself, and writes the fields as
// they came. HTTP/2 is net/http's throughout.
package wire

import (
	"context"
	"io"
	"iter"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

// Field is one header line.
type Field struct{ Name, Value string }

// Is reports whether the field has this name, in any case.
func (f Field) Is(name string) bool {
	return len(f.Name) == len(name) && strings.EqualFold(f.Name, name)
}

// Header holds fields in their order and spelling.
type Header []Field

// All yields each name and value.
func (h Header) All() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, field := range h {
			if !yield(field.Name, field.Value) {
				return
			}
		}
	}
}

// Size returns the bytes that the fields take as HTTP/1 lines.
func (h Header) Size() int {
	size := 0
	for _, field := range h {
		size += len(field.Name) + len(field.Value) + len(": \r\n")
	}
	return size
}

// Values returns the values of the fields with this name.
func (h Header) Values(name string) []string {
	var values []string
	for _, field := range h {
		if field.Is(name) {
			values = append(values, field.Value)
		}
	}
	return values
}

// Get returns the values of the fields with this name as one list, or "".
func (h Header) Get(name string) string {
	values := make([]string, 0, 1) // which stays off the heap
	for _, field := range h {
		if field.Is(name) {
			values = append(values, field.Value)
		}
	}
	return strings.Join(values, ", ")
}

// Has reports whether a field has this name.
func (h Header) Has(name string) bool {
	return slices.ContainsFunc(h, func(f Field) bool { return f.Is(name) })
}

// HasToken reports whether a comma-separated field lists token.
func (h Header) HasToken(name, token string) bool {
	return slices.ContainsFunc(h, func(f Field) bool { return f.Is(name) && httpguts.HeaderValuesContainsToken([]string{f.Value}, token) })
}

// Set gives name one value, in the place and spelling of its first field.
func (h *Header) Set(name, value string) {
	at := slices.IndexFunc(*h, func(f Field) bool { return f.Is(name) })
	if at < 0 {
		*h = append(*h, Field{name, value})
		return
	}
	(*h)[at].Value = value
	rest := (*h)[at+1:]
	rest.Del(name)
	*h = (*h)[:at+1+len(rest)]
}

// Del removes the fields with this name.
func (h *Header) Del(name string) {
	*h = slices.DeleteFunc(*h, func(f Field) bool { return f.Is(name) })
}

var hopByHop = []string{"Connection", "Proxy-Connection", "Keep-Alive", "Proxy-Authorization", "Transfer-Encoding", "Upgrade", "HTTP2-Settings"}

// dropHopByHop removes the fields that speak of one connection only.
func (h *Header) dropHopByHop() {
	listed, wantsTrailers := h.Values("Connection"), h.HasToken("TE", "trailers")
	*h = slices.DeleteFunc(*h, func(f Field) bool {
		if f.Is("TE") {
			return !wantsTrailers
		}
		return slices.ContainsFunc(hopByHop, f.Is) || !f.Is("Host") && httpguts.HeaderValuesContainsToken(listed, f.Name)
	})
	if wantsTrailers { // gRPC needs it
		h.Set("TE", "trailers")
	}
}

func headerFrom(std http.Header) Header {
	var h Header
	for _, name := range slices.Sorted(maps.Keys(std)) {
		for _, value := range std[name] {
			h = append(h, Field{name, value})
		}
	}
	return h
}

// announcing adds the Trailer field that net/http has turned into a map's keys.
func (h Header) announcing(trailer http.Header) Header {
	if len(trailer) == 0 {
		return h
	}
	return append(h, Field{"Trailer", strings.Join(slices.Sorted(maps.Keys(trailer)), ", ")})
}

func (h Header) addTo(std http.Header) {
	for _, field := range h {
		std.Add(field.Name, field.Value)
	}
}

// Unknown is the length of a body that only its end will tell.
const Unknown = -1

// Content is what requests and responses have in common.
type Content struct {
	// Header has no hop-by-hop field.
	Header Header
	// Length is the body's, or Unknown.
	Length int64
	// Body is nil when there is none. One that was cut ends in an error, not io.EOF.
	Body io.Reader
	// Trailer returns the trailer once Body has ended. It may be nil.
	Trailer func() Header
	// Upgrade is the protocol that a request asks for, or a 101 response agrees to.
	Upgrade string
}

// TrailerFields returns the trailer once Body has ended.
func (c *Content) TrailerFields() Header {
	if c.Trailer == nil {
		return nil
	}
	return c.Trailer()
}

// Request is a request on either version of HTTP.
type Request struct {
	Content
	Method string
	// Target is the raw path and query.
	Target string
	// Authority is the host that the request names, or "".
	Authority string
	// Scheme is set when the target was a whole URL, as a proxy's clients send it.
	Scheme string
	// Version is 10, 11 or 20.
	Version int
	// Memory pays for all that the request and its response hold. It is released when
	// the handler returns.
	Memory *budget.Share
	// End ends the context that the handler was given.
	End context.CancelCauseFunc
}

// Response is a response on either version of HTTP.
type Response struct {
	Content
	Status int
	Reason string
	// Arrived is set when all of Body can be read without waiting.
	Arrived bool
	// Tunnel is the connection after a 101.
	Tunnel net.Conn
	// Close frees the upstream connection. It may be nil.
	Close func()
}

// Responder takes the answer to one request. Everything written is sent at once.
type Responder interface {
	// Interim sends a 1xx response. It is safe to call while Body is being read.
	Interim(*Response)
	// Start sends the head. With last set, the connection takes no more requests.
	Start(head *Response, last bool) error
	io.Writer
	// Finish ends the response. Without it, the client sees that the body was cut.
	Finish(trailer Header) error
	// Switch sends a 101 and hands over the connection.
	Switch(head *Response) (net.Conn, error)
}

// Handler answers requests. ctx ends when the client leaves.
type Handler interface {
	Handle(ctx context.Context, req *Request, w Responder)
	// Reject answers what could not be read as a request.
	Reject(cause error, w Responder)
}

// HasBody reports whether a response of this status to this method carries one.
func HasBody(method string, status int) bool {
	return method != http.MethodHead && status >= 200 && status != http.StatusNoContent && status != http.StatusNotModified
}
