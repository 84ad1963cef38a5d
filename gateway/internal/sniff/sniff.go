// Package sniff tells from a connection's first bytes which protocol it carries.
package sniff

import (
	"bytes"

	"golang.org/x/net/http/httpguts"
)

// Protocol is what a client's first bytes turn out to be.
type Protocol int

// The protocols.
const (
	// Undecided means that more bytes are needed.
	Undecided Protocol = iota
	Opaque
	TLS
	HTTP1
	// HTTP2 is HTTP/2 without TLS.
	HTTP2
)

// maxLine is how much of a first line is read before it is judged as it stands.
const maxLine = 64 << 10

// Detect errs towards TLS and HTTP: whatever a lenient server would take for one
// of them carries a name, and must not pass as nameless.
func Detect(first []byte) Protocol {
	if len(first) == 0 {
		return Undecided
	}
	if recordChangeCipher <= first[0] && first[0] <= recordHandshake {
		return detectTLS(first)
	}
	return detectHTTP(first)
}

func detectTLS(first []byte) Protocol {
	if len(first) > 1 && first[1] >= 0x10 { // no version of TLS
		return Opaque
	}
	if len(first) <= recordHeaderSize {
		return Undecided
	}
	length := int(first[3])<<8 | int(first[4])
	if first[0] == recordHandshake && first[5] == typeClientHello ||
		first[1] == 3 && first[2] <= 4 && length <= 2 && (first[2] != 0 || first[0] != recordChangeCipher) {
		return TLS
	}
	return Opaque
}

func detectHTTP(first []byte) Protocol {
	line, _, complete := bytes.Cut(bytes.TrimLeft(first, "\r\n \t"), []byte("\n"))
	if bytes.HasPrefix(line, []byte("PRI * HTTP/2")) {
		return HTTP2
	}
	method, rest := line, []byte(nil)
	if space := bytes.IndexAny(line, " \t"); space >= 0 {
		method, rest = line[:space], line[space:]
	}
	if bytes.ContainsFunc(method, func(r rune) bool { return !httpguts.IsTokenRune(r) }) {
		return Opaque
	}
	if complete {
		for word := range bytes.FieldsSeq(rest) {
			if len(word) >= 5 && bytes.EqualFold(word[:5], []byte("HTTP/")) {
				return HTTP1
			}
		}
		return Opaque
	}
	switch {
	case len(first) < maxLine:
		return Undecided
	case len(line) == 0, bytes.HasPrefix(bytes.TrimLeft(rest, " \t"), []byte("/")), bytes.Contains(rest, []byte("://")):
		return HTTP1
	}
	return Opaque
}
