package workspace

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
)

// maxReported bounds the lines of a report.
const maxReported = 100

// Baseline is a file that records which ways for git to run code there were before
// the agent ran. It holds digests only, as a setting may hold a password.
type Baseline string

// read returns the ids of findings, by the folder that was surveyed.
func (b Baseline) read() (map[string][]string, error) {
	known := map[string][]string{}
	text, err := os.ReadFile(string(b))
	if errors.Is(err, fs.ErrNotExist) {
		return known, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &known)
	}
	if err != nil || known == nil {
		return nil, fmt.Errorf("the record of git's settings, %s, is damaged: check the workspace's repositories yourself, and delete it", b)
	}
	return known, nil
}

// Record adds each folder that the agent can write, unless it is there already.
func (b Baseline) Record(ctx context.Context, cfg *config.Config) error {
	known, err := b.read()
	if err != nil {
		return err
	}
	recorded := len(known)
	for _, v := range viewsOf(cfg) {
		if _, done := known[v.source]; done || v.readOnly {
			continue
		}
		findings, err := surveyGit(ctx, v.source)
		if err != nil {
			return err
		}
		known[v.source] = []string{}
		for _, f := range findings {
			known[v.source] = append(known[v.source], f.id)
		}
	}
	if len(known) == recorded {
		return nil
	}
	text, err := json.Marshal(known)
	if err != nil {
		return err
	}
	return atomicfile.Write(string(b), text, 0o600)
}

// Report describes what has appeared since Record, with paths from base, or is "" if nothing has.
func (b Baseline) Report(ctx context.Context, base string) (string, error) {
	known, err := b.read()
	if err != nil {
		return "", err
	}
	var appeared []finding
	for _, root := range slices.Sorted(maps.Keys(known)) {
		findings, err := surveyGit(ctx, root)
		if err != nil {
			return "", err
		}
		slices.Sort(known[root])
		appeared = append(appeared, slices.DeleteFunc(findings, func(f finding) bool {
			_, old := slices.BinarySearch(known[root], f.id)
			return old && f.id != ""
		})...)
	}
	if len(appeared) == 0 {
		return "", nil
	}
	slices.SortFunc(appeared, func(a, b finding) int { return cmp.Or(byDepth(a.path, b.path), cmp.Compare(a.what, b.what)) })
	var lines []string
	for _, f := range appeared {
		lines = append(lines, display(base, f.path)+": "+f.what)
	}
	return "these have appeared since the sandbox started, and can make git run code on this machine:\n  " +
		firstOf(slices.Compact(lines), maxReported, "\n  ") +
		"\nRemove those that you did not expect before you use git there, or a shell prompt or editor that runs it.", nil
}

// Forget lets the next Record start afresh.
func (b Baseline) Forget() error { return atomicfile.Remove(string(b)) }
