package workspace

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"maps"
	"net/url"
	"slices"

	"golang.org/x/text/encoding/unicode"
)

// spellings returns the ways in which a file may hold value.
func spellings(value string) []string {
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
	return slices.Compact(forms)
}

const (
	gramSize  = 4
	maxStride = 64
)

// needles finds every spelling of every value in one pass. It samples gramSize bytes
// at each stride, which is short enough for a sample to fall inside any occurrence.
type needles struct {
	stride int
	// filter has the hashes of the keys of places, and spares most samples the map.
	filter [1 << 16]bool
	places map[uint32][]place
}

// place is where a sample lies in one spelling of the secret called name.
type place struct {
	name   string
	text   []byte
	offset int
}

// newNeedles takes values, of at least minValue bytes, by name.
func newNeedles(values map[string]string) *needles {
	n := &needles{stride: maxStride, places: map[uint32][]place{}}
	var all []place
	for name, value := range values {
		for _, text := range spellings(value) {
			all = append(all, place{name: name, text: []byte(text)})
			n.stride = min(n.stride, len(text)-gramSize+1)
		}
	}
	for _, p := range all {
		for p.offset = 0; p.offset < n.stride; p.offset++ {
			gram := binary.LittleEndian.Uint32(p.text[p.offset:])
			n.filter[hash(gram)], n.places[gram] = true, append(n.places[gram], p)
		}
	}
	return n
}

func hash(gram uint32) uint16 { return uint16(gram * 2654435761 >> 16) }

// find returns the names of the values in content, sorted.
func (n *needles) find(content []byte) []string {
	found := map[string]bool{}
	for i := 0; i+gramSize <= len(content); i += n.stride {
		gram := binary.LittleEndian.Uint32(content[i:])
		if !n.filter[hash(gram)] {
			continue
		}
		for _, p := range n.places[gram] {
			if i >= p.offset && bytes.HasPrefix(content[i-p.offset:], p.text) {
				found[p.name] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(found))
}
