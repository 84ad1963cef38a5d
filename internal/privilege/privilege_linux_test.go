package privilege

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

const dropVar = "POSTERN_TEST_DROP_TO"

// TestMain doubles as a program that drops to a user and shows what an exec keeps.
func TestMain(m *testing.M) {
	id, err := strconv.Atoi(os.Getenv(dropVar))
	if err != nil {
		os.Exit(m.Run())
	}
	if err = Drop(id, id); err == nil {
		err = syscall.Exec("/bin/cat", []string{"cat", "/proc/self/status"}, nil)
	}
	fmt.Println(err)
	os.Exit(1)
}

func TestDrop(t *testing.T) {
	need.Root(t)
	for _, id := range []string{"0", "4242"} {
		t.Run(id, func(t *testing.T) {
			cmd := exec.Command(os.Args[0])
			cmd.Env = []string{dropVar + "=" + id}
			out, err := cmd.CombinedOutput()
			if err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			const none = "0000000000000000"
			ids := strings.Join([]string{id, id, id, id}, "\t")
			want := map[string]string{
				"Uid": ids, "Gid": ids, "Groups": id, "NoNewPrivs": "1",
				"CapInh": none, "CapPrm": none, "CapEff": none, "CapBnd": none, "CapAmb": none,
			}
			got := map[string]string{}
			for line := range strings.Lines(string(out)) {
				if key, value, _ := strings.Cut(line, ":"); want[key] != "" {
					got[key] = strings.TrimSpace(value)
				}
			}
			if diff := cmp.Diff(want, got); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestWithFileOwner(t *testing.T) {
	need.Root(t)
	dir := t.TempDir()
	must(t, os.Chmod(filepath.Dir(dir), 0o755))
	must(t, os.Chmod(dir, 0o777))
	create := func(name string) error { return os.WriteFile(filepath.Join(dir, name), nil, 0o600) }
	must(t, WithFileOwner(4242, func() error { return create("during") }))
	must(t, create("after"))
	for name, want := range map[string]uint32{"during": 4242, "after": 0} {
		info, err := os.Stat(filepath.Join(dir, name))
		must(t, err)
		if got := info.Sys().(*syscall.Stat_t).Uid; got != want {
			t.Errorf("%s belongs to %d, want %d", name, got, want)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
