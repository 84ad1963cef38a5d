package pipeline_test

import "testing"

// orShort picks a size or a list: full, or under -short one that takes the same
// paths at less cost.
func orShort[T any](full, short T) T {
	if testing.Short() {
		return short
	}
	return full
}

// eachCostlyLeg is eachLeg. Under -short it runs just two of the eight, which between
// them have each door, and each version of HTTP on each leg.
func eachCostlyLeg(t *testing.T, test func(t *testing.T, d door, client, origin string)) {
	if !testing.Short() {
		eachLeg(t, test)
		return
	}
	t.Parallel()
	t.Run("transparent, http1.1 to h2", func(t *testing.T) { test(t, transparent, h1, h2) })
	t.Run("proxy, h2 to http1.1", func(t *testing.T) { test(t, explicit, h2, h1) })
}
