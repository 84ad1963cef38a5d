package policy

import (
	"fmt"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// GraphQLLimit lets through queries, and the mutation fields that a rule names.
type GraphQLLimit struct {
	rule      *rule
	mutations []string
}

// Mutation refuses a top-level field of a mutation, or returns nil.
func (l *GraphQLLimit) Mutation(field string) *refusal.Refusal {
	if field == "__typename" || pattern.AnyGlob(l.mutations, field) {
		return nil
	}
	return l.refuse("the mutation %.128s is refused: %s does not list it", field, l.rule.name)
}

// Unreadable refuses a request that is not provably made of queries and mutations.
func (l *GraphQLLimit) Unreadable(cause error) *refusal.Refusal {
	return l.refuse("%s limits GraphQL here, and this request cannot be judged: %v", l.rule.name, cause)
}

func (l *GraphQLLimit) refuse(format string, args ...any) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.GraphQLNotAllowed, Rule: l.rule.name,
		Message: l.rule.withReason(fmt.Sprintf(format, args...)), Remediation: AskToChange(l.rule.name, ".graphql"),
	}
}
