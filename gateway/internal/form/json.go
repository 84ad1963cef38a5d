package form

import (
	"bytes"
	"encoding/json"
	"iter"
)

// JSONItems yields each member of an object, repeated ones too, or each element of a list
// with no name. container must be valid JSON. The values are parts of it: encoding/json
// would copy each several times, and one may be a file.
func JSONItems(container []byte) iter.Seq2[string, json.RawMessage] {
	return func(yield func(string, json.RawMessage) bool) {
		name, depth, start := "", 0, 0
		for at := 0; at < len(container); at++ {
			mark := container[at]
			switch mark {
			case '"':
				at = closingQuote(container, at)
			case '{', '[':
				depth++
			case '}', ']':
				depth--
			}
			switch {
			case depth == 1 && (mark == '{' || mark == '['):
				start = at + 1
			case depth == 1 && mark == ':':
				_ = json.Unmarshal(container[start:at], &name) // it is a valid string
				start = at + 1
			case depth == 1 && mark == ',', depth == 0 && (mark == '}' || mark == ']'):
				value := bytes.TrimSpace(container[start:at])
				if len(value) > 0 && !yield(name, value) {
					return
				}
				start = at + 1
			}
		}
	}
}

func closingQuote(data []byte, opening int) int {
	at := opening + 1
	for ; data[at] != '"'; at++ {
		if data[at] == '\\' {
			at++
		}
	}
	return at
}
