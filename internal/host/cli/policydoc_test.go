package cli

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// Each console block of the page runs on the YAML block above it.
func TestThePolicyPageShowsWhatCheckPrints(t *testing.T) {
	page := read(t, filepath.Join(checkout, "docs", "policy.md"))
	enterProject(t)
	commands := 0
	for _, block := range regexp.MustCompile("(?s)```(yaml|console)\n(.*?)```").FindAllStringSubmatch(page, -1) {
		if block[1] == "yaml" {
			write(t, "postern.yaml", "version: 1\n"+block[2])
			if got := postern(t, "", "check", "example.com"); got.Stderr != "" {
				t.Errorf("%s\ngave %s", block[2], got.Stderr)
			}
			continue
		}
		for _, example := range strings.Split(block[2], "$ postern ")[1:] {
			args, want, _ := strings.Cut(example, "\n")
			if diff := cmp.Diff(want, postern(t, "", strings.Fields(args)...).Stdout); diff != "" {
				t.Errorf("postern %s (-page +got):\n%s", args, diff)
			}
			commands++
		}
	}
	if commands == 0 {
		t.Error("the page shows no command")
	}
}
