// Package audit compares a sandbox's containers with their design, and reports checks.
package audit

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/termtext"
)

// Check is the result of one check.
type Check struct {
	Name   string `json:"name"`
	Passed bool   `json:"passed"`
	// Summary says what is true if the check has passed.
	Summary string   `json:"summary"`
	Faults  []string `json:"faults,omitempty"`
	Fix     string   `json:"fix,omitempty"`
}

// Report lists checks in the order in which they ran.
type Report []Check

// Add notes a check, which has passed if there are no faults.
func (r *Report) Add(name, summary, fix string, faults ...string) {
	check := Check{Name: name, Summary: summary, Faults: slices.DeleteFunc(faults, func(fault string) bool { return fault == "" })}
	check.Passed = len(check.Faults) == 0
	if !check.Passed {
		check.Fix = fix
	}
	*r = append(*r, check)
}

// Failed reports whether any check has failed.
func (r Report) Failed() bool {
	return slices.ContainsFunc(r, func(check Check) bool { return !check.Passed })
}

func (r Report) String() string {
	var text strings.Builder
	for _, check := range r {
		if check.Passed {
			fmt.Fprintf(&text, "pass  %-13s %s\n", check.Name, termtext.Escape(check.Summary))
			continue
		}
		lead := fmt.Sprintf("FAIL  %-13s", check.Name)
		for _, fault := range check.Faults {
			fmt.Fprintln(&text, lead, termtext.Escape(fault))
			lead = strings.Repeat(" ", len(lead))
		}
		if check.Fix != "" {
			fmt.Fprintln(&text, lead, "Fix:", check.Fix)
		}
	}
	return text.String()
}
