package workspace

import (
	"bytes"
	"encoding/base64"
	"net/url"
	"slices"

	"golang.org/x/text/encoding/unicode"
)

// needle is the ways in which a file may spell one secret's value.
type needle struct {
	name string
	// wide forms hold a zero byte, which most files do not.
	narrow, wide [][]byte
}

func newNeedle(name, value string) needle {
	forms := []string{value, url.QueryEscape(value)}
	// In a longer base64 text, such as git's http.extraHeader, the value starts at one
	// of three offsets, and shares the characters at its ends with its neighbours.
	for offset := range 3 {
		text := base64.RawStdEncoding.EncodeToString(append(make([]byte, offset), value...))
		forms = append(forms, text[(offset*8+5)/6:(offset+len(value))*8/6])
	}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		if text, err := unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().String(value); err == nil {
			forms = append(forms, text)
		}
	}
	n := needle{name: name}
	for _, form := range slices.Compact(forms) {
		if form := []byte(form); bytes.IndexByte(form, 0) >= 0 {
			n.wide = append(n.wide, form)
		} else {
			n.narrow = append(n.narrow, form)
		}
	}
	return n
}

func (n needle) in(content []byte) bool {
	holds := func(form []byte) bool { return bytes.Contains(content, form) }
	return slices.ContainsFunc(n.narrow, holds) || (bytes.IndexByte(content, 0) >= 0 && slices.ContainsFunc(n.wide, holds))
}
