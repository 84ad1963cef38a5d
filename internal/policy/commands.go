package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// CommandLimit lets through text that holds only the slash commands that a rule names.
type CommandLimit struct {
	rule  *rule
	allow []string
}

// Kind implements Obligation.
func (*CommandLimit) Kind() string { return "slash_commands" }

// Terms implements Obligation.
func (l *CommandLimit) Terms() string { return fmt.Sprint(l.allow) }

func (l *CommandLimit) String() string {
	return "the slash commands in its text must pass " + l.rule.name
}

// Command refuses a line that starts with a slash and name, or returns nil.
func (l *CommandLimit) Command(name string) *refusal.Refusal {
	if slices.ContainsFunc(l.allow, func(allowed string) bool { return strings.EqualFold(allowed, name) }) {
		return nil
	}
	r := l.rule.refuse(refusal.FieldNotAllowed, l.Kind(), "the command /%s is refused: %s does not list it", refusal.Excerpt(name), l.rule.name)
	r.Remediation = "If the line is not meant as a command, put a backtick or a word before the slash. Or: " + r.Remediation
	return r
}

// Unreadable refuses a request whose text a server might read otherwise.
func (l *CommandLimit) Unreadable(cause error) *refusal.Refusal {
	return l.rule.refuse(refusal.FieldNotAllowed, l.Kind(), "%s limits slash commands here, and this request cannot be judged: %v", l.rule.name, cause)
}
