// Package consent makes sure that a sandbox gets no more than its user has agreed to.
// A configuration can change behind the user's back: by a pull, by the agent's applied
// work, or through a shared folder. This package lists what a configuration permits,
// compares that with what was last accepted, and stores the acceptance.
package consent

import (
	"cmp"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// kind says which changes of a value need the user's consent.
type kind string

const (
	// adds is a value that gives something: a new one asks, and a removed one passes.
	adds kind = "adds"
	// restricts is a value that withholds something: a new one passes, and a removed one asks.
	restricts kind = "guards"
	// sets is a value of which any change asks.
	sets kind = "sets"
)

// permission is one value of a configuration. It is stored, so its JSON is fixed.
type permission struct {
	Key  string `json:"key"`
	Kind kind   `json:"kind"`
	// Digest tells the values of a key apart.
	Digest string `json:"digest"`
	// Level orders values of one digest: a higher one permits more.
	Level float64 `json:"level,omitempty"`
	// Owner is the key of the secret or service that the value is part of. Removing
	// the whole owner never needs consent.
	Owner  string `json:"owner,omitempty"`
	Plugin string `json:"plugin,omitempty"`
	// Text is the value in words. It is not stored if it is free text.
	Text string `json:"text,omitempty"`

	freeText bool
	// fromFile marks a value that was read from a file that the configuration names.
	fromFile bool
}

// permissions is all that a configuration permits.
type permissions struct {
	Name    string             `json:"name"`
	Values  []permission       `json:"grants"`
	Default string             `json:"default"`
	Rules   []config.Rule      `json:"rules,omitempty"`
	Gates   []gatewayconf.Gate `json:"gates,omitempty"`
	// Withheld and given are the results of secretScopes.
	Withheld map[string][]string `json:"withheld,omitempty"`
	given    map[string][]string
}

// beyond returns what s permits and accepted does not. What can do most harm comes
// last, where a long list cannot push it off the screen.
func (s permissions) beyond(accepted permissions) []Change {
	changes := slices.Concat(s.rulesBeyond(accepted), s.valuesBeyond(accepted), s.scopesBeyond(accepted))
	if s.Name != accepted.Name {
		changes = append(changes, Change{Key: "name", Text: quote(s.Name), Was: quote(accepted.Name)})
	}
	slices.SortStableFunc(changes, func(a, b Change) int { return cmp.Compare(a.weight(), b.weight()) })
	return changes
}

func (s permissions) valuesBeyond(accepted permissions) []Change {
	var changes []Change
	was, is := accepted.byValue(), s.byValue()
	owners := map[string]bool{"": true}
	lastOfKey := map[string]int{}
	for _, g := range s.Values {
		owners[g.Owner] = true
		old, known := was[g.value()]
		if known && g.Level > old.Level || !known && g.Kind != restricts {
			if !known && g.Kind == sets {
				lastOfKey[g.Key] = len(changes)
			}
			changes = append(changes, Change{Key: g.Key, Text: g.Text, Was: old.Text, Plugin: g.Plugin})
		}
	}
	for _, old := range accepted.Values {
		if _, stays := is[old.value()]; stays || old.Kind == adds || !owners[old.Owner] {
			continue
		}
		text := cmp.Or(old.Text, "another value")
		if at, replaced := lastOfKey[old.Key]; replaced && changes[at].Was == "" {
			changes[at].Was = text
		} else {
			changes = append(changes, Change{Key: old.Key, Text: cmp.Or(old.Text, "its value"), Plugin: old.Plugin, Removed: true})
		}
	}
	return changes
}

func (g permission) value() [2]string { return [2]string{g.Key, g.Digest} }

func (s permissions) byValue() map[[2]string]permission {
	values := make(map[[2]string]permission, len(s.Values))
	for _, g := range s.Values {
		values[g.value()] = g
	}
	return values
}
