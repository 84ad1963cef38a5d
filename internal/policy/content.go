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

// The obligations that a rule's `graphql`, `mcp` and `fields` put on a request's content.

// GraphQLLimit lets through queries, and the mutation fields that a rule names.
type GraphQLLimit struct {
	rule       *rule
	mutations  []string
	denyValues []string
}

// Kind implements Obligation.
func (*GraphQLLimit) Kind() string { return "graphql" }

// Terms implements Obligation.
func (l *GraphQLLimit) Terms() string { return fmt.Sprint(l.mutations, l.denyValues) }

func (l *GraphQLLimit) String() string { return "the GraphQL operations must pass " + l.rule.name }

// Mutation refuses a top-level field of a mutation, or returns nil.
func (l *GraphQLLimit) Mutation(field string) *refusal.Refusal {
	if field == "__typename" || pattern.AnyGlob(l.mutations, field) {
		return nil
	}
	return l.rule.refuse(refusal.GraphQLNotAllowed, l.Kind(), "the mutation %s is refused: %s does not list it", refusal.Excerpt(field), l.rule.name)
}

// DeniesValues reports whether the arguments of mutations must pass Value.
func (l *GraphQLLimit) DeniesValues() bool { return len(l.denyValues) > 0 }

// Value refuses what may be an argument of a mutation, or returns nil.
func (l *GraphQLLimit) Value(value string) *refusal.Refusal {
	if !slices.Contains(l.denyValues, value) {
		return nil
	}
	return l.rule.refuse(refusal.GraphQLNotAllowed, l.Kind(), "a mutation with the value %s is refused by %s", value, l.rule.name)
}

// Unreadable refuses a request that is not provably made of queries and mutations.
func (l *GraphQLLimit) Unreadable(cause error) *refusal.Refusal {
	return l.rule.refuse(refusal.GraphQLNotAllowed, l.Kind(), "%s limits GraphQL here, and this request cannot be judged: %v", l.rule.name, cause)
}

// ToolLimit lets through JSON-RPC that calls only the MCP tools that a rule allows.
type ToolLimit struct {
	rule *rule
	mcp  gatewayconf.MCP
}

// Kind implements Obligation.
func (*ToolLimit) Kind() string { return "mcp" }

// Terms implements Obligation.
func (l *ToolLimit) Terms() string { return fmt.Sprintf("%q", l.mcp) }

func (l *ToolLimit) String() string { return "the request's content must pass " + l.rule.name }

// Tool refuses a call of an MCP tool, or returns nil.
func (l *ToolLimit) Tool(name string) *refusal.Refusal {
	if (len(l.mcp.Tools) == 0 || pattern.AnyGlob(l.mcp.Tools, name)) && !deniesTool(l.mcp.DenyTools, name) {
		return nil
	}
	return l.rule.refuse(refusal.ToolNotAllowed, l.Kind(), "the tool %q is refused by %s", refusal.Excerpt(name), l.rule.name)
}

// Unreadable refuses a request that is not provably JSON-RPC.
func (l *ToolLimit) Unreadable(cause error) *refusal.Refusal {
	return l.rule.refuse(refusal.ToolNotAllowed, l.Kind(), "%s limits MCP tools here, and this request cannot be judged: %v", l.rule.name, cause)
}

// deniesTool ignores case and surrounding space, as some servers do.
func deniesTool(globs []string, name string) bool {
	return slices.ContainsFunc(globs, func(glob string) bool {
		return pattern.Glob(strings.ToLower(glob), strings.ToLower(strings.TrimSpace(name)))
	})
}

// FieldLimit lets through requests that give each of a rule's fields, with listed values.
type FieldLimit struct {
	rule   *rule
	fields map[string][]string
}

// Kind implements Obligation.
func (*FieldLimit) Kind() string { return "fields" }

// Terms implements Obligation.
func (l *FieldLimit) Terms() string { return fmt.Sprintf("%q", l.fields) }

func (l *FieldLimit) String() string { return "the request's content must pass " + l.rule.name }

// Names returns the fields that must pass Field.
func (l *FieldLimit) Names() []string { return slices.Sorted(maps.Keys(l.fields)) }

// Field refuses a request unless it gives the field, and only with listed values.
func (l *FieldLimit) Field(name string, values []string) *refusal.Refusal {
	if len(values) == 0 {
		return l.rule.refuse(refusal.FieldNotAllowed, l.Kind(), "the request is refused: %s needs it to have the field %s", l.rule.name, name)
	}
	for _, value := range values {
		if !slices.Contains(l.fields[name], value) {
			// The value stays out of the message, which goes to the log.
			return l.rule.refuse(refusal.FieldNotAllowed, l.Kind(), "the request is refused: %s does not list its %s", l.rule.name, name)
		}
	}
	return nil
}

// Unreadable refuses a request whose fields a server might read otherwise.
func (l *FieldLimit) Unreadable(cause error) *refusal.Refusal {
	return l.rule.refuse(refusal.FieldNotAllowed, l.Kind(), "%s limits fields here, and this request cannot be judged: %v", l.rule.name, cause)
}
