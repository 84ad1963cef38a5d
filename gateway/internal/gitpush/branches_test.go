package gitpush

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const shop = "git.example.test:443/acme/shop"

func creations(prefix string, count int) (commands []Command, refs []string) {
	for i := range count {
		refs = append(refs, fmt.Sprint("refs/heads/", prefix, i))
		commands = append(commands, Command{Old: none, New: sha1, Ref: refs[i]})
	}
	return commands, refs
}

// The sample is what a release wrote. Never change it.
func TestStoredBranchesStillOpen(t *testing.T) {
	tips, err := BranchesIn("testdata/v1").tips(shop, []string{"refs/heads/fix", "refs/heads/main"})
	if diff := cmp.Diff(map[string]string{"refs/heads/fix": sha1}, tips); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

func TestGatewaysThatShareAFolderLoseNoBranch(t *testing.T) {
	dir := t.TempDir()
	commands, refs := creations("b", 16)
	var gateways sync.WaitGroup
	for _, command := range commands {
		gateways.Go(func() {
			if err := BranchesIn(dir).note(shop, []Command{command}); err != nil {
				t.Error(err)
			}
		})
	}
	gateways.Wait()
	if tips, err := BranchesIn(dir).tips(shop, refs); len(tips) != len(refs) {
		t.Errorf("got %v, %v", tips, err)
	}
}

func TestTheBranchPushedLongestAgoIsForgotten(t *testing.T) {
	branches := BranchesIn(t.TempDir())
	old, refs := creations("old", MaxBranches)
	later, laterRefs := creations("later", 1)
	for _, commands := range [][]Command{old, old[:1], later} {
		if err := branches.note(shop, commands); err != nil {
			t.Fatal(err)
		}
	}
	tips, err := branches.tips(shop, append(refs, laterRefs...))
	if len(tips) != MaxBranches || tips[refs[1]] != "" {
		t.Errorf("%d are remembered, the oldest as %q: %v", len(tips), tips[refs[1]], err)
	}
}

func TestAListThatCannotBeReadOpensNothingAndIsKept(t *testing.T) {
	for _, content := range []string{"", `{"version":1,"branches":[`, `{"version":2}`} {
		path := filepath.Join(t.TempDir(), branchesFile)
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		push := &Push{Commands: []Command{{Old: sha1, New: sha1, Ref: "refs/heads/fix"}, {Old: none, New: sha1, Ref: "refs/heads/new"}}}
		o, err := newOwners(BranchesIn(filepath.Dir(path)), nil, shop, push)
		if err != nil || !strings.Contains(fmt.Sprint(o.check(push.Commands[0])), "damaged") || o.note(map[string]bool{"refs/heads/new": true}) == nil {
			t.Errorf("%q was taken: %v", content, err)
		}
	}
}

func TestAReportIsReadInAnyPieces(t *testing.T) {
	commands, refs := creations("b", 5)
	status := packets("unpack ok\n", "ok "+refs[0]+"\n", "option forced-update\n", "ng "+refs[1]+" no\n", "ok "+refs[2]+"\n", "option refname refs/pull/1\n", "ok "+refs[3])
	banded := packets(remarkBand+packets("ok "+refs[4]), dataBand, dataBand+status[:22], dataBand+status[22:])
	for capability, answer := range map[string]string{"report-status": status, "side-band-64k": banded} {
		for size := 1; size <= len(answer); size++ {
			r := newReport(&Push{Commands: commands, capabilities: []string{capability}})
			for piece := range slices.Chunk([]byte(answer), size) {
				r.add(piece)
			}
			if got := slices.DeleteFunc(slices.Clone(refs), func(ref string) bool { return !r.done[ref] }); !r.complete || !slices.Equal(got, []string{refs[0], refs[3]}) {
				t.Fatalf("%s in pieces of %d: got %q", capability, size, got)
			}
		}
	}
}
