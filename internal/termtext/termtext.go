// Package termtext makes text that the agent may have written safe to show on a terminal.
package termtext

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
)

// Escape writes each character that could end a line, steer a terminal or reorder text
// as \uXXXX. A line of JSON stays JSON, and means the same.
func Escape(text string) string { return escape(text, "") }

// EscapeLines is Escape for text of several lines: it keeps line feeds and tabs.
func EscapeLines(text string) string { return escape(text, "\n\t") }

func escape(text, keep string) string {
	var safe strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) || strings.ContainsRune(keep, r) {
			safe.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	return safe.String()
}
