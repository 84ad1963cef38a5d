package agent

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
)

func TestHomeFilesStayInTheHome(t *testing.T) {
	home, outside := t.TempDir(), t.TempDir()
	for _, err := range []error{
		os.WriteFile(home+"/kept", []byte("mine"), 0o600), os.WriteFile(home+"/replaced", []byte("mine"), 0o600),
		os.Symlink(outside, home+"/out"), os.Symlink(outside+"/target", home+"/link"), syscall.Mkfifo(home+"/fifo", 0o600),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	files := map[string]contract.File{"kept": {Content: "new", Keep: true}, "a/b/tool": {Content: "new", Keep: true, Executable: true}}
	for _, name := range []string{"replaced", "out/file", "link", "fifo"} {
		files[name] = contract.File{Content: "new"}
	}
	err := writeHomeFiles(home, contract.User{UID: os.Getuid(), GID: os.Getgid()}, files)
	if err == nil || !strings.HasPrefix(err.Error(), "~/out/file was not written") || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v, want out/file alone to fail", err)
	}
	for name, want := range map[string]string{"kept": "mine", "a/b/tool": "new", "replaced": "new", "link": "new", "fifo": "new"} {
		if got, err := os.ReadFile(filepath.Join(home, name)); string(got) != want {
			t.Errorf("%s holds %q, %v; want %q", name, got, err, want)
		}
	}
	if info, err := os.Stat(home + "/a/b/tool"); err != nil || info.Mode()&0o100 == 0 {
		t.Errorf("the tool is not executable: %v", err)
	}
	if escaped, _ := os.ReadDir(outside); len(escaped) > 0 {
		t.Errorf("%v were written outside", escaped)
	}
}

func TestStepsRunInOrderUntilOneFails(t *testing.T) {
	output, err := os.Create(filepath.Join(t.TempDir(), "output"))
	if err != nil {
		t.Fatal(err)
	}
	err = runSteps(`[{"run":["printf","<%s>\n","a b; $HOME"]},{"script":"echo \"<$V>\"; false; printf '<%s>' late","env":{"V":"$(id)"}},{"run":["printf","<%s>","later"]}]`, output)
	if err == nil || !strings.Contains(err.Error(), "build step 2 of 3") {
		t.Errorf("got %v, want the second step to fail", err)
	}
	text, _ := os.ReadFile(output.Name())
	if got := string(text); !strings.Contains(got, "\n<a b; $HOME>\n") || !strings.HasSuffix(got, "\n<$(id)>\n") {
		t.Errorf("the steps printed:\n%s", got)
	}
}
