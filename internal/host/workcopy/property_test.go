package workcopy

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// seedsVar sets how many histories TestRandomHistories tries.
const seedsVar = "POSTERN_TEST_SEEDS"

var addedLine = regexp.MustCompile(`(you|agent)-\d+`)

// linesIn returns those that either side has added, and that are in the files under dir.
func linesIn(t testing.TB, dir string) map[string]bool {
	lines := map[string]bool{}
	for _, content := range filesOf(t, dir) {
		for _, line := range addedLine.FindAllString(content, -1) {
			lines[line] = true
		}
	}
	return lines
}

// randomHistory is a world in which both sides only ever add lines, each of which is unique.
type randomHistory struct {
	*world
	random *rand.Rand
	// written holds each side's lines.
	written map[string][]string
	steps   []string
}

func TestRandomHistories(t *testing.T) {
	t.Parallel()
	seeds, err := strconv.Atoi(os.Getenv(seedsVar))
	if err != nil {
		seeds = 4
	}
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			start := `for f in a b c; do seq 12 >$f; done`
			if seed%4 != 3 {
				start += `; git init -qb main; git add -A; git commit -qm first`
			}
			h := &randomHistory{world: copied(t, start), random: rand.New(rand.NewPCG(seed, 1)), written: map[string][]string{}}
			defer func() {
				if t.Failed() {
					t.Log(strings.Join(h.steps, "\n"))
				}
			}()
			for range 30 {
				h.step()
				h.wantLines(h.Folder, "you")
				h.wantLines(h.sandbox, "agent")
			}
			h.syncAndResolve()
			h.apply()
			h.wantLines(h.Folder, "you", "agent")
			h.wantLines(h.sandbox, "you", "agent")
			same(t, "the two sides' files in the end", filesOf(t, h.Folder), filesOf(t, h.sandbox))
		})
	}
}

func (h *randomHistory) wantLines(dir string, sides ...string) {
	h.t.Helper()
	has := linesIn(h.t, dir)
	for _, side := range sides {
		for _, line := range h.written[side] {
			if !has[line] {
				h.t.Fatalf("%s has lost %s", dir, line)
			}
		}
	}
}

func (h *randomHistory) step() {
	switch n := h.random.IntN(20); {
	case n < 5:
		h.work("you", h.Folder)
	case n < 11:
		h.work("agent", h.sandbox)
	case n < 13:
		h.allOrNothing("sync", func() error { _, err := h.Sync(h.t.Context(), false); return err })
	case n < 14:
		h.syncAndResolve()
	case n < 15:
		h.allOrNothing("apply a", func() error { return h.tryApply("a") })
	case n < 18:
		before := h.yours()
		var review Review
		applied := h.allOrNothing("apply", func() (err error) {
			review, err = h.Apply(h.t.Context(), ApplyOptions{Confirm: agree})
			return err
		})
		if applied {
			h.wantLines(h.Folder, "agent")
		}
		if applied && !review.Empty() && h.random.IntN(2) == 0 {
			h.steps = append(h.steps, "undo at once")
			h.undo()
			same(h.t, "your folder after apply and undo", h.yours(), before)
		}
	default:
		h.allOrNothing("undo", func() error { _, err := h.Undo(h.t.Context()); return err })
	}
}

// work adds a line, and may stage or commit some of what there is.
func (h *randomHistory) work(side, dir string) {
	line := fmt.Sprint(side, "-", len(h.steps))
	file := []string{"a", "b", "c", "new-" + side, line}[h.random.IntN(5)]
	script := fmt.Sprintf(`touch %[1]s; awk 'NR == %[2]d {print "%[3]s"} {print} END {if (NR < %[2]d) print "%[3]s"}' %[1]s >../draft; cat ../draft >%[1]s`, file, 1+h.random.IntN(14), line)
	if _, err := os.Stat(dir + "/.git"); err == nil {
		script += []string{"", "", "; git add " + file, "; git add -A; git commit -qm " + line, "; git add " + file + "; git commit -qm " + line + " " + file}[h.random.IntN(5)]
	}
	h.steps, h.written[side] = append(h.steps, side+": "+script), append(h.written[side], line)
	shell(h.t, dir, script)
}

// allOrNothing reports whether do succeeded. It may fail only for a conflict or for nothing to undo, and must then change nothing.
func (h *randomHistory) allOrNothing(name string, do func() error) bool {
	yours, agents := h.yours(), h.agents()
	err := do()
	h.steps = append(h.steps, fmt.Sprintf("%s: %.60v", name, err))
	if err == nil {
		return true
	}
	if !errors.As(err, new(*Conflict)) && !strings.Contains(err.Error(), "no apply to undo") {
		h.t.Fatal(err)
	}
	same(h.t, "your folder after a conflict", h.yours(), yours)
	same(h.t, "the copy after a conflict", h.agents(), agents)
	return false
}

// syncAndResolve has the agent keep both sides of each conflict.
func (h *randomHistory) syncAndResolve() {
	synced, err := h.Sync(h.t.Context(), true)
	if errors.As(err, new(Diverged)) { // over what the agent has only staged
		h.agent(`git reset -q`)
		synced, err = h.Sync(h.t.Context(), true)
	}
	h.steps = append(h.steps, fmt.Sprint("sync --conflicts: ", synced.Marked, slices.Sorted(maps.Keys(filesOf(h.t, h.sandbox)))))
	check(h.t, err)
	h.agent(`for f in *; do sed -i '/^[<=>]\{7\}/d' $f; done`)
	h.wantLines(h.sandbox, "you")
}
