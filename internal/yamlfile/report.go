// Package yamlfile reads the YAML files that users write into structs, strictly.
// Every error names the file, the line, the key and the fix.
package yamlfile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/termtext"
)

// maxFaults keeps a report of a badly broken file readable.
const maxFaults = 20

// Place is where a value was written.
type Place struct {
	File string
	Line int // 0 when unknown
	Key  string
}

// String is "FILE:LINE", or as much of that as is known.
func (p Place) String() string {
	if p.File != "" && p.Line > 0 {
		return fmt.Sprintf("%s:%d", p.File, p.Line)
	}
	return p.File
}

// Errorf returns an error at the place.
func (p Place) Errorf(format string, args ...any) *Error {
	return &Error{File: p.File, Line: p.Line, Key: p.Key, Message: fmt.Sprintf(format, args...)}
}

// Error is a fault in a file that the user wrote, or in what it refers to.
type Error struct {
	File    string
	Line    int // 0 when unknown
	Key     string
	Message string
}

func (e *Error) Error() string {
	parts := []string{Place{File: e.File, Line: e.Line}.String(), e.Key, e.Message}
	return termtext.Escape(strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), ": "))
}

// Index says where each key, such as "agent.mounts[0]", was written.
type Index struct {
	// File is where a key that has no place would belong.
	File   string
	Places map[string]Place
}

// NewIndex returns an empty Index.
func NewIndex(file string) Index { return Index{File: file, Places: map[string]Place{}} }

// Has reports whether key was written.
func (x Index) Has(key string) bool {
	_, ok := x.Places[key]
	return ok
}

// Place returns that of key. A key that was not written takes its nearest parent's line.
func (x Index) Place(key string) Place {
	for parent := key; parent != ""; parent = parent[:max(0, strings.LastIndexAny(parent, ".["))] {
		if place, ok := x.Places[parent]; ok {
			place.Key += key[len(parent):]
			return place
		}
	}
	return Place{File: x.File, Key: key}
}

// Report gathers the faults of a file, so that one run shows them all.
type Report struct {
	Index
	faults []*Error
}

// Fail records a fault at key.
func (r *Report) Fail(key, format string, args ...any) { r.Add(r.Place(key).Errorf(format, args...)) }

// Add records a fault, unless it is known.
func (r *Report) Add(fault *Error) {
	if len(r.faults) < maxFaults && !slices.ContainsFunc(r.faults, func(known *Error) bool { return *known == *fault }) {
		r.faults = append(r.faults, fault)
	}
}

// Err returns the faults in the order of their lines, or nil.
func (r *Report) Err() error {
	slices.SortStableFunc(r.faults, func(a, b *Error) int {
		return cmp.Or(cmp.Compare(a.File, b.File), a.Line-b.Line, cmp.Compare(a.Key, b.Key))
	})
	errs := make([]error, len(r.faults))
	for i, fault := range r.faults {
		errs[i] = fault
	}
	return errors.Join(errs...)
}

// RequireVersion fails unless the file has `version: 1`.
func (r *Report) RequireVersion(version int) {
	if !r.Has("version") {
		r.Add(&Error{File: r.File, Line: 1, Key: "version", Message: "is missing: start the file with `version: 1`"})
	} else if version != 1 {
		r.Fail("version", "this Postern reads version 1, not %d: write `version: 1`, or upgrade Postern", version)
	}
}

// Include adds the faults of other, and reports whether it had any.
func (r *Report) Include(other *Report) bool {
	for _, fault := range other.faults {
		r.Add(fault)
	}
	return len(other.faults) > 0
}
