package config

import (
	"fmt"
	"strings"
)

// Error is a fault in a file that the user wrote, or in what it refers to.
type Error struct {
	File    string
	Line    int // 0 when unknown
	Key     string
	Message string
}

func (e *Error) Error() string {
	var text strings.Builder
	if e.File != "" {
		text.WriteString(e.File)
		if e.Line > 0 {
			fmt.Fprintf(&text, ":%d", e.Line)
		}
		text.WriteString(": ")
	}
	if e.Key != "" {
		text.WriteString(e.Key + ": ")
	}
	return text.String() + e.Message
}

// Errorf returns an *Error at key, such as "agent.mounts[0]". A key that the file
// lacks takes the line of its nearest parent.
func (c *Config) Errorf(key, format string, args ...any) error {
	return &Error{File: c.label, Line: c.Line(key), Key: key, Message: fmt.Sprintf(format, args...)}
}

// Line returns the line of key or of its nearest parent, or 0.
func (c *Config) Line(key string) int {
	for key != "" {
		if line, ok := c.lines[key]; ok {
			return line
		}
		key = key[:max(0, strings.LastIndexAny(key, ".["))]
	}
	return 0
}
