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
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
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

// Decode turns UTF-8, UTF-16 or UTF-32 into UTF-8 with LF line ends and no
// byte-order mark. A legacy code page cannot be told from its bytes, so each such
// byte becomes U+FFFD: harmless in a comment, and for the caller to refuse in a
// value (see Undecodable).
func Decode(raw []byte) (string, error) {
	if enc, width := wideEncoding(raw); enc != nil {
		if len(raw)%width != 0 {
			return "", errors.New("the text is UTF-16 or UTF-32 mixed with another encoding; save it as UTF-8")
		}
		decoded, err := enc.NewDecoder().Bytes(raw)
		if err != nil {
			return "", fmt.Errorf("%w; save it as UTF-8", err)
		}
		raw = decoded
	}
	text := strings.ToValidUTF8(string(raw), string(utf8.RuneError))
	text = strings.TrimLeft(text, "\ufeff")
	text = strings.TrimSuffix(text, "\x1a") // the end-of-file mark of DOS tools
	return lineEnds.Replace(text), nil
}

// Undecodable reports whether text holds a byte that Decode could not read.
func Undecodable(text string) bool { return strings.Contains(text, "\ufffd") }

// wideEncoding goes by the byte-order mark, else by the zero bytes that ASCII
// leaves in UTF-16.
func wideEncoding(raw []byte) (enc encoding.Encoding, width int) {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case starts("\xff\xfe"), len(raw) >= 4 && raw[0] != 0 && raw[1] == 0 && raw[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 2
	case starts("\xfe\xff"), len(raw) >= 4 && raw[0] == 0 && raw[1] != 0 && raw[2] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 2
	}
	return nil, 1
}
