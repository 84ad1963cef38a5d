// Package textfile reads text as people really save it, so that every file a
// user writes is decoded in one way.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// MaxSize bounds a file that Read accepts.
const MaxSize = 4 << 20

// Read returns the bytes of the file at path, up to MaxSize.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > MaxSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, MaxSize>>20)
	}
	return raw, nil
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\n\ufeff", "\n")

// Decode turns UTF-8 or UTF-16 into UTF-8 with LF line ends and no byte-order mark.
// A legacy code page cannot be recognised, so each of its bytes becomes U+FFFD. That is
// harmless in a comment, and the caller should refuse it in a value: see Undecodable.
func Decode(raw []byte) (string, error) {
	enc := encodingOf(raw)
	text, err := enc.NewDecoder().Bytes(raw)
	if err != nil || enc != unicode.UTF8 && (len(raw)%2 != 0 || bytes.Contains(text, []byte{0})) {
		return "", errors.New("the text is neither UTF-8 nor UTF-16 throughout; save it as UTF-8")
	}
	return lineEnds.Replace(strings.TrimLeft(string(text), "\ufeff")), nil
}

// Undecodable reports whether text holds a byte that Decode could not read.
func Undecodable(text string) bool { return strings.Contains(text, "\ufffd") }

// encodingOf goes by the byte-order mark, or else by the zero byte that ASCII has in UTF-16.
func encodingOf(raw []byte) encoding.Encoding {
	switch {
	case len(raw) < 2:
	case raw[0] == 0xff && raw[1] == 0xfe, raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case raw[0] == 0xfe && raw[1] == 0xff, raw[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8
}
