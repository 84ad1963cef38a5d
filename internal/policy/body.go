package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// BodyLimit is what a rule asks of a request's content: its `mcp` and its `fields`.
type BodyLimit struct {
	rule   *rule
	mcp    *gatewayconf.MCP
	fields map[string][]string
}

// LimitsTools reports whether the request must be JSON-RPC, and each tool pass Tool.
func (l *BodyLimit) LimitsTools() bool { return l.mcp != nil }

// Tool refuses a call of an MCP tool, or returns nil.
func (l *BodyLimit) Tool(name string) *refusal.Refusal {
	if (len(l.mcp.Tools) == 0 || pattern.AnyGlob(l.mcp.Tools, name)) && !deniesTool(l.mcp.DenyTools, name) {
		return nil
	}
	return l.refuse(refusal.ToolNotAllowed, ".mcp", "the tool %.128q is refused by %s", name, l.rule.name)
}

// UnreadableCall refuses a request that is not provably JSON-RPC.
func (l *BodyLimit) UnreadableCall(cause error) *refusal.Refusal {
	return l.refuse(refusal.ToolNotAllowed, ".mcp", "%s limits MCP tools here, and this request cannot be judged: %v", l.rule.name, cause)
}

// FieldNames returns the fields that must pass Field.
func (l *BodyLimit) FieldNames() []string { return slices.Sorted(maps.Keys(l.fields)) }

// Field refuses a request unless it gives the field, and only with listed values.
func (l *BodyLimit) Field(name string, values []string) *refusal.Refusal {
	if len(values) == 0 {
		return l.refuse(refusal.FieldNotAllowed, ".fields", "the request is refused: %s needs it to have the field %s", l.rule.name, name)
	}
	for _, value := range values {
		if !slices.Contains(l.fields[name], value) {
			// The value stays out of the message, which goes to the log.
			return l.refuse(refusal.FieldNotAllowed, ".fields", "the request is refused: %s does not list its %s", l.rule.name, name)
		}
	}
	return nil
}

// UnreadableFields refuses a request whose fields a server might read otherwise.
func (l *BodyLimit) UnreadableFields(cause error) *refusal.Refusal {
	return l.refuse(refusal.FieldNotAllowed, ".fields", "%s limits fields here, and this request cannot be judged: %v", l.rule.name, cause)
}

func (l *BodyLimit) refuse(code refusal.Code, key, format string, args ...any) *refusal.Refusal {
	return &refusal.Refusal{
		Code: code, Rule: l.rule.name,
		Message: l.rule.withReason(fmt.Sprintf(format, args...)), Remediation: AskToChange(l.rule.name, key),
	}
}

// deniesTool ignores case and surrounding space, as some servers do.
func deniesTool(globs []string, name string) bool {
	return slices.ContainsFunc(globs, func(glob string) bool {
		return pattern.AnyGlob([]string{strings.ToLower(glob)}, strings.ToLower(strings.TrimSpace(name)))
	})
}
