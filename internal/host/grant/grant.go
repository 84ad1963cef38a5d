// Package grant keeps what a configuration grants apart from what its user has
// accepted, because the agent may be able to write the configuration. It lists the
// grants, finds those that go beyond the accepted ones, and stores the acceptance.
package grant

import (
	"cmp"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
)

// kind says which changes of a value need the user's consent.
type kind string

const (
	// adds is a value that gives something: a new one asks, and a removed one passes.
	adds kind = "adds"
	// guards is a value that withholds something: a new one passes, and a removed one asks.
	guards kind = "guards"
	// sets is a value of which any change asks.
	sets kind = "sets"
)

// grant is one value of a configuration. Records hold it, so its JSON is fixed.
type grant struct {
	Key  string `json:"key"`
	Kind kind   `json:"kind"`
	// Digest tells the values of a key apart.
	Digest string `json:"digest"`
	// Level orders values of one digest: a higher one grants more.
	Level float64 `json:"level,omitempty"`
	// Owner is the key of the secret or service that the value is part of. With
	// the whole of its owner, any value may go.
	Owner  string `json:"owner,omitempty"`
	Plugin string `json:"plugin,omitempty"`
	// Text is the value in words. A record leaves it out if it is free text.
	Text string `json:"text,omitempty"`

	freeText bool
	// ofFile is set on the content of a file that the configuration refers to.
	ofFile bool
}

// set is all that a configuration grants.
type set struct {
	Name    string        `json:"name"`
	Grants  []grant       `json:"grants"`
	Default string        `json:"default"`
	Rules   []config.Rule `json:"rules,omitempty"`
	Gates   []config.Gate `json:"gates,omitempty"`
}

// beyond returns what s grants and accepted does not. What can do most harm comes
// last, where a long list cannot push it off the screen.
func (s set) beyond(accepted set) []Change {
	changes := slices.Concat(s.rulesBeyond(accepted), s.valuesBeyond(accepted))
	if s.Name != accepted.Name {
		changes = append(changes, Change{Key: "name", Text: quote(s.Name), Was: quote(accepted.Name)})
	}
	slices.SortStableFunc(changes, func(a, b Change) int { return cmp.Compare(a.weight(), b.weight()) })
	return changes
}

func (s set) valuesBeyond(accepted set) []Change {
	var changes []Change
	was, is := accepted.byValue(), s.byValue()
	owners := map[string]bool{"": true}
	lastOfKey := map[string]int{}
	for _, g := range s.Grants {
		owners[g.Owner] = true
		old, known := was[g.value()]
		if known && g.Level > old.Level || !known && g.Kind != guards {
			if !known && g.Kind == sets {
				lastOfKey[g.Key] = len(changes)
			}
			changes = append(changes, Change{Key: g.Key, Text: g.Text, Was: old.Text, Plugin: g.Plugin})
		}
	}
	for _, old := range accepted.Grants {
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

func (g grant) value() [2]string { return [2]string{g.Key, g.Digest} }

func (s set) byValue() map[[2]string]grant {
	grants := make(map[[2]string]grant, len(s.Grants))
	for _, g := range s.Grants {
		grants[g.value()] = g
	}
	return grants
}
