package wire

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/textproto"
	"strconv"
	"strings"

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

// bufferedHead returns the length of a head that r holds whole, or 0.
func bufferedHead(r *bufio.Reader) int {
	const end = "\r\n\r\n"
	buffered, _ := r.Peek(r.Buffered())
	at := bytes.Index(buffered, []byte(end))
	if at < 0 || buffered[0] <= ' ' { // empty lines before a head do not end it
		return 0
	}
	return at + len(end)
}

// readLines reads up to and including the first empty line.
func readLines(r *bufio.Reader, limit headLimit) (string, error) {
	var text strings.Builder
	var cost, paid int64
	text.Grow(bufferedHead(r))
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

// parseFields lists header lines, which end with an empty one. A folded line is joined to the one before.
func parseFields(lines string) (Header, error) {
	header := make(Header, 0, strings.Count(lines, "\n")+1)
	var folded []string
	unfold := func() {
		if len(folded) > 0 {
			last := &header[len(header)-1]
			last.Value, folded = strings.Trim(last.Value+" "+strings.Join(folded, " "), " "), nil
		}
	}
	for line := range strings.Lines(lines) {
		line = strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r")
		name, value, ok := strings.Cut(line, ":")
		switch {
		case line == "":
			unfold()
		case !httpguts.ValidHeaderFieldValue(line):
			return nil, MalformedError("a header holds a control character")
		case (line[0] == ' ' || line[0] == '\t') && len(header) > 0:
			folded = append(folded, strings.Trim(line, " \t"))
		case !ok || !httpguts.ValidHeaderFieldName(name):
			return nil, MalformedError("a header line is not `Name: value`")
		default:
			unfold()
			header = append(header, Field{name, textproto.TrimString(value)})
		}
	}
	return header, nil
}

// parseVersion returns 10 for HTTP/1.0, and so on.
func parseVersion(text string) (int, error) {
	minor, ok := strings.CutPrefix(text, "HTTP/1.")
	if !ok || len(minor) != 1 || minor[0] < '0' || minor[0] > '9' {
		return 0, MalformedError("the version is not HTTP/1.0 or HTTP/1.1")
	}
	return 10 + int(minor[0]-'0'), nil
}

// framing is what a head says of its body and its connection.
type framing struct {
	length  int64 // Unknown with no Content-Length
	chunked bool
	// last is set if the connection ends with this message.
	last bool
}

// framingOf is as strict as net/http, which the fuzz tests compare it with.
func framingOf(header Header, version int) (framing, error) {
	f := framing{length: Unknown, last: header.HasToken("Connection", "close") || version == 10 && !header.HasToken("Connection", "keep-alive")}
	declared := ""
	for _, field := range header {
		switch {
		case field.Is("Transfer-Encoding") && version >= 11:
			if f.chunked || len(field.Value) != len("chunked") || !strings.EqualFold(field.Value, "chunked") {
				return f, MalformedError("its Transfer-Encoding is not just `chunked`")
			}
			f.chunked = true
		case field.Is("Content-Length"):
			length, err := strconv.ParseUint(field.Value, 10, 63)
			if err != nil || declared != "" && declared != field.Value {
				return f, MalformedError("its Content-Length is not one number")
			}
			f.length, declared = int64(length), field.Value
		}
	}
	return f, nil
}

// readRequest reads a request's head. last says that the client wants no more.
func readRequest(r *bufio.Reader, limit headLimit) (_ *Request, last bool, _ error) {
	first, rest, err := readHead(r, limit)
	if err != nil {
		return nil, true, err
	}
	method, after, _ := strings.Cut(first, " ")
	target, version, _ := strings.Cut(after, " ")
	req := &Request{Method: method, Memory: limit.memory}
	if req.Version, err = parseVersion(version); err != nil {
		return nil, true, err
	}
	if req.Header, err = parseFields(rest); err != nil {
		return nil, true, err
	}
	hosts := req.Header.Values("Host")
	body, err := framingOf(req.Header, req.Version)
	switch {
	case err != nil:
		return nil, true, err
	case !httpguts.ValidHeaderFieldName(method):
		return nil, true, MalformedError("its method is not a word")
	case len(hosts) > 1 || len(hosts) == 0 && req.Version >= 11:
		return nil, true, MalformedError("it does not have exactly one Host header")
	case req.Header.Has("Transfer-Encoding") && (!body.chunked || body.length != Unknown):
		return nil, true, MalformedError("the body's length is given in two ways")
	case req.Header.HasToken("Connection", "upgrade"):
		req.Upgrade = req.Header.Get("Upgrade")
	}
	req.Authority = strings.Join(hosts, "")
	if err := req.setTarget(target); err != nil {
		return nil, true, err
	}
	req.Header.dropHopByHop()
	req.frame(r, max(0, body.length), body.chunked, limit)
	return req, body.last, nil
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

// readResponse reads a response's head. last says that the connection ends with it.
func readResponse(r *bufio.Reader, method string, limit headLimit) (_ *Response, last bool, _ error) {
	first, rest, err := readHead(r, limit)
	if err != nil {
		return nil, true, err
	}
	versionText, after, _ := strings.Cut(first, " ")
	version, err := parseVersion(versionText)
	if err != nil {
		return nil, true, err
	}
	code, reason, _ := strings.Cut(strings.TrimLeft(after, " "), " ")
	status, _ := strconv.Atoi(code)
	if len(code) != 3 || status < 100 || !httpguts.ValidHeaderFieldValue(reason) {
		return nil, true, MalformedError("the status line is not valid")
	}
	resp := &Response{Status: status, Reason: reason}
	if resp.Header, err = parseFields(rest); err != nil {
		return nil, true, err
	}
	body, err := framingOf(resp.Header, version)
	if err != nil {
		return nil, true, err
	}
	resp.Upgrade = resp.Header.Get("Upgrade")
	resp.Header.dropHopByHop()
	if !HasBody(method, resp.Status) {
		return resp, body.last, nil
	}
	resp.frame(r, body.length, body.chunked, limit)
	resp.Arrived = resp.Length != Unknown && resp.Length <= int64(r.Buffered())
	return resp, body.last || !body.chunked && body.length == Unknown, nil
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
	line := strconv.AppendInt(append(w.AvailableBuffer(), "HTTP/1.1 "...), int64(resp.Status), 10)
	_, _ = w.Write(append(append(append(line, ' '), reason...), "\r\n"...))
}

func upgradeFields(protocol string) Header {
	return Header{{"Connection", "Upgrade"}, {"Upgrade", protocol}}
}
