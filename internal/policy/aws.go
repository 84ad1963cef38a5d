package policy

import (
	"slices"

	"github.com/postern-sandbox/postern/internal/awshost"
)

// withoutStrangers drops an AWS key's wildcard if dest is some customer's server. The key stays
// bound there, so that a signed request is told why it is refused, but another rule must allow it.
func withoutStrangers(entries []entry, dest Destination) []entry {
	isWide := func(e entry) bool { return e.signs && (e.target.Wildcard || e.target.Name != dest.Host.Name) }
	if !slices.ContainsFunc(entries, isWide) || awshost.Parse(dest.Host.Name).Owner != awshost.Customer {
		return entries
	}
	return slices.DeleteFunc(slices.Clone(entries), isWide)
}
