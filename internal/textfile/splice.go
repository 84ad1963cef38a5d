package textfile

import (
	"bytes"
	"errors"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"
)

var lineEnd = regexp.MustCompile(`\r\r\n|\r\n|\r|\n`)

// Splice replaces the bytes from start to end of Decode(raw) with text, which it
// writes in raw's own encoding and line ends. Every other byte stays as it is.
func Splice(raw []byte, start, end int, text string) ([]byte, error) {
	clean, err := Decode(raw)
	if err != nil {
		return nil, err
	}
	enc := encodingOf(raw)
	if enc == unicode.UTF8 {
		return splice(string(raw), clean, start, end, text), nil
	}
	narrow, decodeErr := enc.NewDecoder().Bytes(raw)
	if again, err := enc.NewEncoder().Bytes(narrow); errors.Join(decodeErr, err) != nil || !bytes.Equal(again, raw) {
		return nil, errors.New("the text holds a damaged character; save it as UTF-8")
	}
	return enc.NewEncoder().Bytes(splice(string(narrow), clean, start, end, text))
}

func splice(saved, clean string, start, end int, text string) []byte {
	lineEnds := lineEnd.FindAllStringIndex(saved, -1)
	if len(lineEnds) > 0 {
		nearest := lineEnds[max(0, min(strings.Count(clean[:start], "\n"), len(lineEnds))-1)]
		text = strings.ReplaceAll(text, "\n", saved[nearest[0]:nearest[1]])
	}
	// Lines correspond one to one, and columns do up to a byte of a legacy code page.
	locate := func(offset int) int {
		line, column := strings.Count(clean[:offset], "\n"), offset-strings.LastIndexByte(clean[:offset], '\n')-1
		from, to := 0, len(saved)
		if line > 0 {
			from = lineEnds[line-1][1]
		}
		if line < len(lineEnds) {
			to = lineEnds[line][0]
		}
		if offset == len(clean) || clean[offset] == '\n' {
			return to
		}
		return min(to, to-len(strings.TrimLeft(saved[from:to], "\ufeff"))+column)
	}
	return []byte(saved[:locate(start)] + text + saved[locate(end):])
}
