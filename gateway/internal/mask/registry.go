package mask

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	// maxRetired bounds the replaced values that are still masked, as they may still work.
	maxRetired = 64
	// MaxMinted is the same for each minted secret.
	MaxMinted = 16
	// maxFolded is the length of the longest host name.
	maxFolded = 253

	// Redacted stands in a log or a message where a secret's value was.
	Redacted = "[REDACTED]"
)

// Registry holds every value that is masked and redacted.
type Registry struct {
	masks, masksWithoutIDs, redactions atomic.Pointer[Set]

	mu     sync.Mutex
	fixed  []Secret            // those in force, then the retired
	minted map[string][]string // by name, the newest first
	ids    []string            // those of the fixed values that are the IDs of keys
}

// NewRegistry returns a Registry that knows no value.
func NewRegistry() *Registry {
	r := &Registry{}
	r.compile()
	return r
}

// Masks returns the values known now.
func (r *Registry) Masks() *Set { return r.masks.Load() }

// MasksWithoutIDs is Masks without the IDs of keys.
func (r *Registry) MasksWithoutIDs() *Set { return r.masksWithoutIDs.Load() }

// Redact replaces the known values in text, also where the gateway has changed their
// case, as it does in a host name or a method.
func (r *Registry) Redact(text string) string { return r.redactions.Load().Replace(text, Redacted) }

// Configure puts values in force, and retires the others. ids are those values that
// only name a key, and open nothing by themselves.
func (r *Registry) Configure(values []Secret, ids ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	limit := len(values) + maxRetired
	for _, old := range r.fixed {
		if len(values) < limit && !slices.Contains(values, old) {
			values = append(values, old)
		}
	}
	known := slices.Concat(ids, r.ids)
	r.fixed, r.ids = values, nil
	for _, secret := range values {
		if slices.Contains(known, secret.Value) {
			r.ids = append(r.ids, secret.Value)
		}
	}
	r.compile()
}

// Learn adds values of a minted secret.
func (r *Registry) Learn(name string, values ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.minted == nil {
		r.minted = map[string][]string{}
	}
	for _, value := range values {
		if value != "" {
			others := slices.DeleteFunc(r.minted[name], func(old string) bool { return old == value })
			r.minted[name] = append([]string{value}, others[:min(len(others), MaxMinted-1)]...)
		}
	}
	r.compile()
}

func (r *Registry) compile() {
	all := slices.Clone(r.fixed)
	for _, name := range slices.Sorted(maps.Keys(r.minted)) {
		for _, value := range r.minted[name] {
			all = append(all, Secret{Name: name, Value: value})
		}
	}
	masks := NewSet(all)
	needles := slices.Concat(slices.Collect(maps.Values(masks.bySecret))...)
	for _, secret := range all {
		for _, folded := range []string{strings.ToLower(secret.Value), strings.ToUpper(secret.Value)} {
			if folded != secret.Value && len(folded) <= maxFolded {
				needles = append(needles, newNeedle(secret.Name, folded, plainStyle()))
			}
		}
	}
	r.redactions.Store(newSet(needles))
	r.masks.Store(masks)
	if len(r.ids) > 0 {
		masks = NewSet(slices.DeleteFunc(all, func(secret Secret) bool { return slices.Contains(r.ids, secret.Value) }))
	}
	r.masksWithoutIDs.Store(masks)
}
