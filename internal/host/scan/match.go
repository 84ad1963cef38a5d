// Package scan looks for the values of secrets in what the agent is about to be given.
package scan

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"net/url"
	"slices"

	"golang.org/x/text/encoding/unicode"
)

// MinValue is the length below which a value turns up in files by chance, and is not looked for.
const MinValue = 8

const (
	sampleSize = 4
	maxStride  = 64
	chunkSize  = 1 << 20
)

// Matcher finds every spelling of every value in one pass. It samples sampleSize bytes
// at each stride, which is short enough for a sample to fall inside any occurrence.
// It is safe for concurrent use.
type Matcher struct {
	stride, longest int
	// filter has the hashes of the keys of candidates, and spares most samples the map.
	filter     [1 << 16]bool
	candidates map[uint32][]candidate
}

// candidate is one spelling of the secret called name, and where a sample lies in it.
type candidate struct {
	name   string
	text   []byte
	offset int
}

// New takes values by the names of their secrets.
func New(values map[string]string) *Matcher {
	m := &Matcher{stride: maxStride, candidates: map[uint32][]candidate{}}
	var all []candidate
	for name, value := range values {
		if len(value) < MinValue {
			continue
		}
		for _, text := range spellings(value) {
			all = append(all, candidate{name: name, text: []byte(text)})
			m.stride = min(m.stride, len(text)-sampleSize+1)
			m.longest = max(m.longest, len(text))
		}
	}
	for _, c := range all {
		for c.offset = 0; c.offset < m.stride; c.offset++ {
			sample := binary.LittleEndian.Uint32(c.text[c.offset:])
			m.filter[hash(sample)] = true
			m.candidates[sample] = append(m.candidates[sample], c)
		}
	}
	return m
}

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

func hash(sample uint32) uint16 { return uint16(sample * 2654435761 >> 16) }

// Empty reports whether there is nothing to look for.
func (m *Matcher) Empty() bool { return m.longest == 0 }

// Find returns the names of the values in content, sorted.
func (m *Matcher) Find(content []byte) []string {
	var found map[string]bool
	for i := 0; i+sampleSize <= len(content); i += m.stride {
		sample := binary.LittleEndian.Uint32(content[i:])
		if !m.filter[hash(sample)] {
			continue
		}
		for _, c := range m.candidates[sample] {
			if i < c.offset || !bytes.HasPrefix(content[i-c.offset:], c.text) {
				continue
			}
			if found == nil {
				found = map[string]bool{}
			}
			found[c.name] = true
		}
	}
	return slices.Sorted(maps.Keys(found))
}

// FindIn is Find for the next size bytes of r, in bounded memory.
func (m *Matcher) FindIn(r io.Reader, size int64) ([]string, error) {
	var found []string
	window := make([]byte, 0, min(size, int64(chunkSize+m.longest)))
	for size > 0 {
		// The end of the last chunk stays, since a value may lie across two.
		kept := copy(window, window[max(0, len(window)-m.longest):])
		window = window[:kept+int(min(size, chunkSize))]
		n, err := io.ReadFull(r, window[kept:])
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return nil, err
		}
		size -= int64(n)
		found = append(found, m.Find(window)...)
	}
	slices.Sort(found)
	return slices.Compact(found), nil
}
