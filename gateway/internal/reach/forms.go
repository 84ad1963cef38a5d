package reach

import (
	"bytes"
	"errors"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/internal/policy"
)

// readPairs reports a query or a URL-encoded form as one object. Some servers also split at ;.
func readPairs(w *walker, data []byte) error {
	err := readPairsSplitAt(w, data, "&")
	if err == nil && bytes.IndexByte(data, ';') >= 0 {
		err = readPairsSplitAt(w, data, "&;")
	}
	return err
}

func readPairsSplitAt(w *walker, data []byte, separators string) error {
	decode := func(text []byte) []byte {
		return []byte(policy.PercentDecode(strings.ReplaceAll(string(text), "+", " ")))
	}
	if err := w.open(false); err != nil {
		return err
	}
	for len(data) > 0 {
		end := bytes.IndexAny(data, separators)
		if end < 0 {
			end = len(data)
		}
		name, value, _ := bytes.Cut(data[:end], []byte("="))
		if err := readField(w, decode(name[:min(len(name), maxName)]), value, decode); err != nil {
			return err
		}
		data = data[min(end+1, len(data)):]
	}
	return w.close()
}

// readParts reports a multipart form as one object, without its files.
func readParts(w *walker, data []byte, boundary string) error {
	if !bytes.HasPrefix(bytes.TrimSpace(data), []byte("--"+boundary)) {
		return errors.New("its multipart form does not start with its boundary")
	}
	if err := w.open(false); err != nil {
		return err
	}
	for part := range form.Parts(data, boundary) {
		name, isField, err := part.PlainField()
		if err == nil && isField {
			err = readField(w, []byte(name[:min(len(name), maxName)]), data[part.Start:part.End], func(text []byte) []byte { return text })
		}
		if err != nil {
			return err
		}
	}
	return w.close()
}

// readField takes a.b and a[0][b] for the member b of a, as some servers do.
func readField(w *walker, name, value []byte, decode func([]byte) []byte) error {
	depth, steps := len(w.levels), 0
	for step := range bytes.FieldsFuncSeq(name, func(r rune) bool { return r == '.' || r == '[' || r == ']' }) {
		if len(bytes.Trim(step, "0123456789")) == 0 {
			continue
		}
		if steps > 0 {
			if err := w.open(false); err != nil {
				return err
			}
		}
		w.member(step, len(step) == len(name))
		steps++
	}
	var err error
	if limit := w.wants(); limit > 0 && steps > 0 {
		err = w.value(decode(value[:min(len(value), limit)]), len(value) > limit)
	}
	for err == nil && len(w.levels) > depth {
		err = w.close()
	}
	return err
}
