package workcopy

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// wantWhole loads a stored sample, and checks that no part of it is lost.
func wantWhole[T any](t *testing.T, name string) {
	sample, err := os.ReadFile(filepath.Join("testdata", "1", name+".json"))
	check(t, err)
	p := &part{stored: map[string]storedRef{name: {body: string(sample)}, "later": {body: `{"version": 2}`}, "damaged": {body: "{"}}}
	value, err := load[T](p, name)
	check(t, err)
	again, err := json.Marshal(envelope[T]{1, value})
	check(t, err)
	same(t, name, string(again), strings.TrimSpace(string(sample)))

	_, err = load[T](p, "later")
	wantError(t, err, "a later release")
	_, err = load[T](p, "damaged")
	wantError(t, err, "git update-ref -d")
}

func TestStoredRecordsOpen(t *testing.T) {
	wantWhole[base](t, "base")
	wantWhole[applied](t, "undo")
}
