package plugins_test

import (
	"testing"

	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/policy"
)

func TestEveryListOfLimitsRefusesSomething(t *testing.T) {
	for _, name := range plugin.BuiltIn() {
		all := settings(load(t, name))
		entries := []string{entry(name), entry(name, all...)}
		for _, option := range all {
			entries = append(entries, entry(name, option))
		}
		for _, text := range entries {
			gateway, err := parse(t, "plugins: {"+text+"}").Gateway()
			check(t, err)
			rules, err := policy.New(gateway)
			check(t, err)
			if findings := rules.Findings(); len(findings) > 0 {
				t.Errorf("%s: %v", text, findings)
			}
		}
	}
}
