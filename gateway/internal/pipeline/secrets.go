package pipeline

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/postern-sandbox/postern/gateway/internal/mask"
)

const (
	// maxRetired bounds the replaced values that are still masked, as they may still work.
	maxRetired = 64
	// maxMinted is the same for each minted secret.
	maxMinted = 16
)

// knownValues holds every value that is masked and redacted.
type knownValues struct {
	masks atomic.Pointer[mask.Set]

	mu     sync.Mutex
	fixed  []mask.Secret       // those in force, then the retired
	minted map[string][]string // by name, the newest first
}

// configure puts values in force, and retires the others.
func (k *knownValues) configure(values []mask.Secret) {
	k.mu.Lock()
	defer k.mu.Unlock()
	limit := len(values) + maxRetired
	for _, old := range k.fixed {
		if len(values) < limit && !slices.Contains(values, old) {
			values = append(values, old)
		}
	}
	k.fixed = values
	k.compile()
}

// learn adds values of a minted secret.
func (k *knownValues) learn(name string, values ...string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.minted == nil {
		k.minted = map[string][]string{}
	}
	for _, value := range values {
		if value != "" {
			others := slices.DeleteFunc(k.minted[name], func(old string) bool { return old == value })
			k.minted[name] = append([]string{value}, others[:min(len(others), maxMinted-1)]...)
		}
	}
	k.compile()
}

func (k *knownValues) compile() {
	all := slices.Clone(k.fixed)
	for _, name := range slices.Sorted(maps.Keys(k.minted)) {
		for _, value := range k.minted[name] {
			all = append(all, mask.Secret{Name: name, Value: value})
		}
	}
	k.masks.Store(mask.NewSet(all))
}
