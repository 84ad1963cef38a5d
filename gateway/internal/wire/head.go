package wire

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

// ErrHeadTooLarge says that a head, or a trailer, passed its limit.
var ErrHeadTooLarge = errors.New("the header is too large")

// MalformedError describes a message that is not valid HTTP. It quotes nothing of
// the message, since it is logged.
type MalformedError string

func (e MalformedError) Error() string { return string(e) }

// headLimit bounds a head or a trailer, and pays for its memory.
type headLimit struct {
	ctx    context.Context
	size   int
	memory *budget.Share
}

// unpaidHead is how far the payment may lag, which spares an ordinary head any.
const unpaidHead = 8 << 10

// headCost is the memory of a head of so many bytes and fields, with its copies.
func headCost(size, fields int) int64 { return int64(3*size + 128*fields) }

// readLines reads up to and including the first empty line.
func readLines(r *bufio.Reader, limit headLimit) (string, error) {
	var text strings.Builder
	var cost, paid int64
	text.Grow(min(r.Buffered(), 512))
	for atStart := true; ; {
		piece, err := r.ReadSlice('\n')
		if text.Len()+len(piece) > limit.size {
			return "", ErrHeadTooLarge
		}
		cost += headCost(len(piece), 1)
		if cost-paid > unpaidHead {
			if err := limit.memory.Take(limit.ctx, cost-paid); err != nil {
				return "", err
			}
			paid = cost
		}
		text.Write(piece)
		switch {
		case errors.Is(err, io.EOF) && text.Len() > 0:
			return "", io.ErrUnexpectedEOF
		case err != nil && !errors.Is(err, bufio.ErrBufferFull):
			return "", err
		case atStart && err == nil && len(piece) <= 2 && len(bytes.TrimRight(piece, "\r\n")) == 0:
			return text.String(), nil
		}
		atStart = err == nil
	}
}

// readHead returns the first line and the header lines, after any empty lines.
func readHead(r *bufio.Reader, limit headLimit) (first, rest string, err error) {
	for first == "" {
		head, err := readLines(r, limit)
		if err != nil {
			return "", "", err
		}
		limit.size -= len(head)
		first, rest, _ = strings.Cut(head, "\n")
		first = strings.TrimSuffix(first, "\r")
	}
	return first, rest, nil
}

// parseFields lists header lines. A folded line is joined to the one before.
func parseFields(lines string) (Header, error) {
	header := make(Header, 0, strings.Count(lines, "\n")+1)
	for line := range strings.Lines(lines) {
		line = strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r")
		name, value, ok := strings.Cut(line, ":")
		switch {
		case line == "":
		case !httpguts.ValidHeaderFieldValue(line):
			return nil, MalformedError("a header holds a control character")
		case (line[0] == ' ' || line[0] == '\t') && len(header) > 0:
			header[len(header)-1].Value += " " + strings.Trim(line, " \t")
		case !ok || !httpguts.ValidHeaderFieldName(name):
			return nil, MalformedError("a header line is not `Name: value`")
		default:
			header = append(header, Field{name, strings.Trim(value, " \t")})
		}
	}
	return header, nil
}

var parserBuffers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 1024) }}

// parseWith gives a head to one of net/http's parsers.
func parseWith[M any](first, rest string, parse func(*bufio.Reader) (M, error)) (M, error) {
	r := parserBuffers.Get().(*bufio.Reader)
	defer parserBuffers.Put(r)
	r.Reset(strings.NewReader(first + "\r\n" + rest))
	message, err := parse(r)
	if err != nil {
		err = MalformedError("its first line, Host, Content-Length or Transfer-Encoding is not valid HTTP/1")
	}
	return message, err
}

// readRequest reads a request's head. The bool says that the client wants no more.
func readRequest(r *bufio.Reader, limit headLimit) (*Request, bool, error) {
	first, rest, err := readHead(r, limit)
	if err != nil {
		return nil, true, err
	}
	method, after, _ := strings.Cut(first, " ")
	target, version, _ := strings.Cut(after, " ")
	// The target is kept from net/http, which refuses escapes that servers accept.
	parsed, err := parseWith(method+" / "+version, rest, http.ReadRequest)
	if err != nil {
		return nil, true, err
	}
	req := &Request{Method: method, Authority: parsed.Host, Version: parsed.ProtoMajor*10 + parsed.ProtoMinor, Memory: limit.memory}
	if req.Header, err = parseFields(rest); err != nil {
		return nil, true, err
	}
	if err := req.setTarget(target); err != nil {
		return nil, true, err
	}
	chunked := len(parsed.TransferEncoding) > 0
	switch {
	case parsed.ProtoMajor != 1:
		return nil, true, MalformedError("the version is not HTTP/1.0 or HTTP/1.1")
	case req.Version >= 11 && !req.Header.Has("Host"):
		return nil, true, MalformedError("it has no Host header")
	case req.Header.Has("Transfer-Encoding") && (!chunked || req.Header.Has("Content-Length")):
		return nil, true, MalformedError("the body's length is given in two ways")
	case req.Header.HasToken("Connection", "upgrade"):
		req.Upgrade = req.Header.Get("Upgrade")
	}
	req.Header.dropHopByHop()
	req.frame(r, parsed.ContentLength, chunked, limit)
	return req, parsed.Close, nil
}

func (r *Request) setTarget(target string) error {
	if target == "" || strings.ContainsFunc(target, func(c rune) bool { return c <= ' ' || c == 0x7f }) {
		return MalformedError("the target is empty or holds a control character")
	}
	r.Target = target
	if target[0] == '/' || target == "*" && r.Method == http.MethodOptions || r.Method == http.MethodConnect {
		return nil
	}
	scheme, rest, _ := strings.Cut(target, "://")
	r.Scheme = strings.ToLower(scheme)
	if r.Scheme != "http" && r.Scheme != "https" {
		return MalformedError("the target is not a path or an http URL")
	}
	end := strings.IndexAny(rest+"/", "/?#")
	r.Authority, r.Target = rest[:end], "/"+strings.TrimPrefix(rest[end:], "/")
	r.Authority = r.Authority[strings.LastIndexByte(r.Authority, '@')+1:]
	return nil
}

// readResponse reads a response's head. The bool says that the connection ends with it.
func readResponse(r *bufio.Reader, method string, limit headLimit) (*Response, bool, error) {
	first, rest, err := readHead(r, limit)
	if err != nil {
		return nil, true, err
	}
	parsed, err := parseWith(first, rest, func(head *bufio.Reader) (*http.Response, error) {
		return http.ReadResponse(head, &http.Request{Method: method}) //nolint:bodyclose // it is given no body
	})
	if err != nil {
		return nil, true, err
	}
	resp := &Response{Status: parsed.StatusCode}
	_, resp.Reason, _ = strings.Cut(parsed.Status, " ")
	if resp.Header, err = parseFields(rest); err != nil {
		return nil, true, err
	}
	if resp.Status < 100 || !httpguts.ValidHeaderFieldValue(resp.Reason) {
		return nil, true, MalformedError("the status line is not valid")
	}
	resp.Upgrade = resp.Header.Get("Upgrade")
	resp.Header.dropHopByHop()
	if HasBody(method, resp.Status) {
		resp.frame(r, parsed.ContentLength, len(parsed.TransferEncoding) > 0, limit)
		resp.Arrived = resp.Length != Unknown && resp.Length <= int64(r.Buffered())
	}
	return resp, parsed.Close, nil
}

// writeFields writes header lines and the empty line after them.
func writeFields(w *bufio.Writer, headers ...Header) {
	// A bufio.Writer keeps its first error for Flush.
	for _, header := range headers {
		for _, field := range header {
			_, _ = w.WriteString(field.Name)
			_, _ = w.WriteString(": ")
			_, _ = w.WriteString(field.Value)
			_, _ = w.WriteString("\r\n")
		}
	}
	_, _ = w.WriteString("\r\n")
}

func writeStatus(w *bufio.Writer, resp *Response) {
	reason := resp.Reason
	if reason == "" {
		reason = http.StatusText(resp.Status)
	}
	_, _ = fmt.Fprintf(w, "HTTP/1.1 %d %s\r\n", resp.Status, reason)
}

func upgradeFields(protocol string) Header {
	return Header{{"Connection", "Upgrade"}, {"Upgrade", protocol}}
}
