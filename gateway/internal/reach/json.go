package reach

import (
	"bytes"
	"encoding/json"
	"errors"
)

var errNotJSON = errors.New("it is neither standard JSON nor a form")

// jsonReader reports JSON to a walker as it is written, in pieces of any size. It keeps only
// the strings that the walker wants, so an image costs one search for its closing quote.
//
// Several documents may follow each other, and a list or an object may end in a comma. What
// else lenient servers take, such as comments and single quotes, is an error.
type jsonReader struct {
	walker *walker
	// base is the walker's depth outside the document.
	base int
	// takesAnyValue lets a document be something else than a list or an object.
	takesAnyValue bool
	expects       expectation

	// kept is the start of the current string or word, up to limit bytes.
	kept         []byte
	limit        int
	isCut        bool
	isName       bool
	afterEscaper bool
}

type expectation int

const (
	aValue expectation = iota
	aName
	aColon
	aComma
	restOfString
	restOfWord
)

func newJSONReader(w *walker) *jsonReader { return &jsonReader{walker: w, base: len(w.levels)} }

// Write has reported all that data completes by the time it returns.
func (j *jsonReader) Write(data []byte) (at int, err error) {
	for at < len(data) && err == nil {
		n := 1
		switch c := data[at]; {
		case j.expects == restOfString:
			n, err = j.readString(data[at:])
		case j.expects == restOfWord && isWordByte(c):
			j.keep(data[at : at+1])
		case j.expects == restOfWord:
			n, err = 0, j.endWord()
		case c != ' ' && c != '\n' && c != '\r' && c != '\t':
			err = j.readMark(data[at : at+1])
		}
		at += n
	}
	return at, err
}

// Close reports a document that has not ended.
func (j *jsonReader) Close() error {
	if j.expects != aValue || !j.isOutside() {
		return errNotJSON
	}
	return nil
}

func (j *jsonReader) isOutside() bool { return len(j.walker.levels) == j.base }

// isWordByte reports whether c can be part of a number, true, false or null.
func isWordByte(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '+' || c == '.'
}

// readMark takes one byte that is outside any string or word.
func (j *jsonReader) readMark(mark []byte) error {
	w, c := j.walker, mark[0]
	inList, inObject := !j.isOutside() && w.top().isList, !j.isOutside() && !w.top().isList
	switch startsValue := j.expects == aValue && (!j.isOutside() || j.takesAnyValue); {
	case c == '"' && j.expects == aName:
		j.start(restOfString, maxName, true)
	case c == '"' && startsValue:
		j.start(restOfString, w.wants(), false)
	case c == ':' && j.expects == aColon, c == ',' && j.expects == aComma && inList:
		j.expects = aValue
	case c == ',' && j.expects == aComma:
		j.expects = aName
	case c == '{' && j.expects == aValue:
		j.expects = aName
		return w.open(false)
	case c == '[' && j.expects == aValue:
		return w.open(true)
	case c == '}' && inObject && (j.expects == aName || j.expects == aComma), c == ']' && inList:
		err := w.close()
		j.endValue()
		return err
	case isWordByte(c) && startsValue:
		j.start(restOfWord, w.wants(), false)
		j.keep(mark)
	case j.isOutside() && bytes.IndexByte([]byte(byteOrderMark), c) >= 0:
	default:
		return errNotJSON
	}
	return nil
}

const byteOrderMark = "\xef\xbb\xbf"

func (j *jsonReader) start(rest expectation, limit int, isName bool) {
	j.expects, j.kept, j.limit, j.isCut, j.isName = rest, j.kept[:0], limit, false, isName
}

func (j *jsonReader) keep(text []byte) {
	room := j.limit - len(j.kept)
	j.kept, j.isCut = append(j.kept, text[:min(len(text), room)]...), j.isCut || len(text) > room
}

func (j *jsonReader) endValue() {
	j.expects = aComma
	if j.isOutside() {
		j.expects = aValue
	}
}

func (j *jsonReader) endWord() error {
	j.endValue()
	if string(j.kept) == "null" {
		return j.walker.value(nil, false)
	}
	if j.takesAnyValue && j.isOutside() { // as a string, the walker would read it as JSON again
		return nil
	}
	return j.walker.value(j.kept, j.isCut && j.limit > 0)
}

// readString returns how much of data belongs to the current string, with its closing quote.
func (j *jsonReader) readString(data []byte) (int, error) {
	end := j.closingQuote(data)
	j.keep(data[:end])
	if len(j.kept) > maxValue {
		if err := j.walker.hold(cap(j.kept)); err != nil {
			return end, err
		}
	}
	if end == len(data) {
		return end, nil
	}
	text, err := unescape(j.kept, j.isCut)
	if err != nil {
		return end, err
	}
	if j.isName {
		j.expects = aColon
		j.walker.member(text, !j.isCut)
		return end + 1, nil
	}
	j.endValue()
	return end + 1, j.walker.value(text, j.isCut && j.limit > 0)
}

// closingQuote returns the index of the first quote that is not escaped, or len(data).
func (j *jsonReader) closingQuote(data []byte) int {
	for from := 0; ; {
		end := len(data)
		if at := bytes.IndexByte(data[from:], '"'); at >= 0 {
			end = from + at
		}
		run := end
		for run > from && data[run-1] == '\\' {
			run--
		}
		isEscaped := ((end-run)%2 == 1) != (run == from && j.afterEscaper)
		j.afterEscaper = isEscaped && end == len(data)
		if !isEscaped || end == len(data) {
			return end
		}
		from = end + 1
	}
}

// unescape decodes the inside of a string. Of one that is cut, it may drop the last escapes.
func unescape(raw []byte, isCut bool) ([]byte, error) {
	if bytes.IndexByte(raw, '\\') < 0 {
		return raw, nil
	}
	if at := bytes.LastIndexByte(raw, '\\'); isCut && at >= len(raw)-len(`\u0000`) {
		raw = bytes.TrimRight(raw[:at], `\`)
	}
	var text string
	if json.Unmarshal(append(append([]byte{'"'}, raw...), '"'), &text) != nil {
		return nil, errNotJSON
	}
	return []byte(text), nil
}
