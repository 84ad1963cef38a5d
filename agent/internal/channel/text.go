package channel

import (
	"bytes"
	"strings"
	"sync"
	"unicode/utf16"
)

// maxReply bounds one reply, at some sixteen of Telegram's messages.
const maxReply = 64 << 10

// reply gathers what the agent says in one turn. It keeps the end, where the answer is.
type reply struct {
	mu   sync.Mutex
	text []byte
}

func (r *reply) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.text = append(r.text, p...)
	if len(r.text) > 4*maxReply {
		r.text = append(r.text[:0], r.text[len(r.text)-2*maxReply:]...)
	}
	return len(p), nil
}

// endParagraph separates what the agent says before a tool's call from what it says after.
func (r *reply) endParagraph() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.text) > 0 {
		r.text = append(bytes.TrimRight(r.text, "\n"), "\n\n"...)
	}
}

func (r *reply) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.text) > maxReply {
		return "[The start of this reply is left out.]\n" + strings.ToValidUTF8(string(r.text[len(r.text)-maxReply:]), "")
	}
	return strings.ToValidUTF8(string(r.text), "\uFFFD")
}

// split cuts text into parts of at most limit UTF-16 units, after a line or a word if one
// ends in a part's second half. It leaves out blank parts, which services refuse.
func split(text string, limit int) (parts []string) {
	for text != "" {
		end, units := len(text), 0
		for i, r := range text {
			units += utf16.RuneLen(r)
			if units > limit {
				end = i
				break
			}
		}
		for _, gap := range []byte("\n ") {
			if at := strings.LastIndexByte(text[:end], gap); end < len(text) && at >= end/2 {
				end = at + 1
				break
			}
		}
		if strings.TrimSpace(text[:end]) != "" {
			parts = append(parts, text[:end])
		}
		text = text[end:]
	}
	return parts
}
