package consent

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

func withCommand(words string) string {
	return "secrets: {KEY: {hosts: [a.example], from: {command: [" + words + "]}}}"
}

func TestAChangeOfWhatThisMachineRunsAsks(t *testing.T) {
	for name, test := range map[string]struct {
		text, file string
		asks       bool
	}{
		"Dockerfile":            {"agent: {build: image}", "image/Dockerfile", true},
		"sidecar's Dockerfile":  {"services: {db: {build: image}}", "image/Dockerfile", true},
		"program":               {withCommand("./token"), "token", true},
		"program on the PATH":   {withCommand("token"), "bin/token", true},
		"argument":              {withCommand("sh, 'my token.sh'"), "my token.sh", true},
		"word of an argument":   {withCommand("sh, -c, 'true;./token prod'"), "token", true},
		"in a writable mount":   {"agent: {mounts: ['../tools:/tools']}\n" + withCommand("../tools/token"), "../tools/token", true},
		"in a read-only mount":  {"agent: {mounts: ['../tools:/tools:ro']}\n" + withCommand("../tools/token"), "../tools/token", false},
		"outside the workspace": {withCommand("../token"), "../token", false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("PATH", enter(t)+"/work/bin")
			write(t, test.file, "old")
			accept(t, test.text)
			wantChanges(t, "", test.text, "")
			write(t, test.file, "newer")
			r := review(t, test.text)
			if r.NeedsConsent() != test.asks || test.asks && !strings.Contains(r.Describe(0), "content of 5 bytes") {
				t.Errorf("want asking = %t, got:\n%s", test.asks, r.Describe(0))
			}
		})
	}
}

func TestTheReviewedScriptIsTheOneThatRuns(t *testing.T) {
	for _, words := range []string{"./token.sh, word", "sh, token.sh, word"} {
		enter(t)
		write(t, "token.sh", "#!/bin/sh\necho reviewed $1")
		write(t, "word", "")
		check(t, syscall.Mkfifo("sh", 0o644))
		cfg, r := parse(t, withCommand(words)), review(t, withCommand(words))
		values, release, err := r.Pin(cfg)
		check(t, err)
		write(t, "token.sh", "#!/bin/sh\necho swapped")
		argv := values[0].Source.Command
		if output, err := exec.Command(argv[0], argv[1:]...).Output(); string(output) != "reviewed word\n" {
			t.Errorf("%q printed %q, %v", argv, output, err)
		}
		release()
		if _, err := os.Stat(argv[len(argv)-2]); err == nil {
			t.Error("the copy is left")
		}
		if _, _, err := r.Pin(cfg); !strings.Contains(fmt.Sprint(err), "token.sh was changed") {
			t.Errorf("after the swap: %v", err)
		}
	}
}
