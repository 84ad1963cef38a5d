package workcopy

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/internal/termtext"
)

var suggestedCommand = regexp.MustCompile("`postern (diff|apply|undo|sync|discard|cp|exec|run|down)\\b")

// ForTask adds the task to each command that message suggests. Without it they would mean another copy.
func (c *Copy) ForTask(message string) string {
	if c.Task == "" {
		return message
	}
	return suggestedCommand.ReplaceAllString(message, "$0 --task "+c.Task)
}

// printableError is an error with text that is safe for a terminal, though it may quote the agent.
type printableError struct {
	cause error
	text  string
}

func (e printableError) Error() string { return e.text }
func (e printableError) Unwrap() error { return e.cause }

func count(n int, noun string) string {
	switch {
	case n == 1:
		return "1 " + noun
	case strings.HasSuffix(noun, "ch"):
		return fmt.Sprint(n, " ", noun, "es")
	}
	return fmt.Sprint(n, " ", noun, "s")
}

// listed spells a list of paths under a message, and counts those past the first few.
func listed(items []string) string {
	const most = 30
	var text strings.Builder
	for _, item := range items[:min(len(items), most)] {
		text.WriteString("\n  " + termtext.Escape(item))
	}
	if len(items) > most {
		fmt.Fprintf(&text, "\n  and %d more", len(items)-most)
	}
	return text.String()
}
