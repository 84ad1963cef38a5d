package cli

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func TestAllowAndDenyWithNoSandboxRunning(t *testing.T) {
	enterProject(t)
	postern(t, "", "init", "--yes").want(t, 0)
	initial := read(t, "postern.yaml")
	postern(t, "", "allow", "a.example").want(t, 0, "Allowed a.example", "not running")
	allowed := read(t, "postern.yaml")
	postern(t, "", "deny", "a.example").want(t, 0, "denied by egress.rules[0]", "not running")
	postern(t, "", "check", "a.example").want(t, 1, "egress.rules[0]")
	postern(t, "", "allow", "a.example:22").want(t, 1, "egress.rules[0] (postern.yaml:")
	postern(t, "", "allow", "a.example").want(t, 0, "Removed")
	postern(t, "", "allow").want(t, 2, "expected a target")
	postern(t, "", "allow", "b.example", "https://c.example").want(t, 2, "is a URL")
	postern(t, "", "deny", "a.example]\nname: x").want(t, 2)
	if got := read(t, "postern.yaml"); got != allowed || !strings.HasPrefix(got, initial) {
		t.Errorf("the file became\n%s", got)
	}

	const broken = "version: 1\negress: {fallback: deny}\n"
	write(t, "postern.yaml", broken)
	if postern(t, "", "allow", "a.example").want(t, 2, "postern.yaml:2"); read(t, "postern.yaml") != broken {
		t.Error("a bad configuration was written to")
	}
}

func TestCommandsInASubfolderUseTheProjectsFile(t *testing.T) {
	enterProject(t)
	check(t, os.MkdirAll("a/b", 0o755))
	t.Chdir("a/b")
	postern(t, "", "check", "a.example").want(t, 1)
	postern(t, "", "allow", "a.example").want(t, 0)
	postern(t, "", "check", "a.example").want(t, 0)
	if exists("postern.yaml") || !strings.Contains(read(t, "../../postern.yaml"), "a.example") {
		t.Error("the rule is not in the project's file")
	}
	if os.Chown("../../postern.yaml", 4321, 4321) == nil { // as root
		postern(t, "", "check", "a.example").want(t, 2, "belongs to another user")
	}
}

func TestDenyCreatesTheFile(t *testing.T) {
	enterProject(t)
	check(t, os.Remove("postern.yaml"))
	postern(t, "", "allow", "10.0.0.1").want(t, 1, "--private")
	if _, err := os.Stat("postern.yaml"); err == nil {
		t.Error("a refused edit left a file")
	}
	postern(t, "", "deny", "*.a.example").want(t, 0)
	postern(t, "", "deny", "*.a.example", "-c", "other.yaml").want(t, 0)
	for _, file := range []string{"postern.yaml", "other.yaml"} {
		if got := read(t, file); got != "version: 1\negress:\n  rules:\n    - deny: [\"*.a.example\"]\n" {
			t.Errorf("%s holds\n%s", file, got)
		}
	}
}

func TestAllowWritesInPlaceAndKeepsAnEarlierBackup(t *testing.T) {
	enterProject(t)
	check(t, os.Rename("postern.yaml", "real.yaml"))
	check(t, os.Chmod("real.yaml", 0o640))
	check(t, os.Symlink("real.yaml", "postern.yaml"))
	check(t, os.Link("real.yaml", "same-inode"))
	postern(t, "", "allow", "a.example").want(t, 0)
	info, err := os.Stat("real.yaml")
	check(t, err)
	edited := read(t, "same-inode")
	if !strings.Contains(edited, "a.example") || info.Mode() != 0o640 {
		t.Errorf("the mode is %s, and the inode holds\n%s", info.Mode(), edited)
	}

	state := filepath.Join(os.Getenv("XDG_STATE_HOME"), "postern", "_policy-shop")
	check(t, os.Mkdir(state, 0o700)) // which shows that nothing was left in it
	backup := filepath.Join(state, "config.backup")
	write(t, backup, testConfig)
	if postern(t, "", "allow", "b.example").want(t, 1, "interrupted", backup); read(t, backup) != testConfig || read(t, "real.yaml") != edited {
		t.Error("the backup or the file changed")
	}
}

func TestAllowsAtTheSameTimeLoseNothing(t *testing.T) {
	enterProject(t)
	results := make([]result, 6)
	var group sync.WaitGroup
	for i := range results {
		group.Go(func() { results[i] = postern(t, "", "allow", fmt.Sprintf("host%d.example", i)) })
	}
	group.Wait()
	for i, got := range results {
		got.want(t, 0)
		postern(t, "", "check", fmt.Sprintf("host%d.example", i)).want(t, 0)
	}
}

func TestAnEditOutlivesAFailedReload(t *testing.T) {
	enterProject(t)
	fakeDocker(t, "exit 1")
	broken := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "out of order", http.StatusInternalServerError)
	}))
	defer broken.Close()
	t.Setenv("DOCKER_HOST", "tcp://"+broken.Listener.Addr().String())
	postern(t, "", "deny", "api.shop.example").want(t, 1, "is saved", "postern reload", "out of order", "secret SHOP_KEY can never match")
	postern(t, "", "check", "api.shop.example").want(t, 1)
}
