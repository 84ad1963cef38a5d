package cli

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"
	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// expect reads until text has appeared, and returns all that it read.
func expect(t *testing.T, output io.Reader, text string) string {
	t.Helper()
	done := make(chan string, 1)
	go func() {
		var seen []byte
		for next := make([]byte, 1); !strings.HasSuffix(string(seen), text); seen = append(seen, next[0]) {
			if _, err := io.ReadFull(output, next); err != nil {
				break
			}
		}
		done <- string(seen)
	}()
	select {
	case seen := <-done:
		if !strings.HasSuffix(seen, text) {
			t.Fatalf("the output ended without %q: %q", text, seen)
		}
		return seen
	case <-time.After(time.Minute):
		t.Fatalf("still no %q", text)
		return ""
	}
}

func startOnTerminal(t *testing.T, cmd *exec.Cmd) *os.File {
	t.Helper()
	terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 24, Cols: 80})
	check(t, err)
	t.Cleanup(func() { _ = terminal.Close() })
	return terminal
}

func press(t *testing.T, terminal *os.File, keys string) {
	t.Helper()
	_, err := terminal.WriteString(keys)
	check(t, err)
}

func wantExit(t *testing.T, cmd *exec.Cmd, want int) {
	t.Helper()
	if got := exitCode(t, cmd.Wait()); got != want {
		t.Errorf("exit status %d, want %d", got, want)
	}
}

// awaitFile is a script that waits up to a minute for a file in the workspace.
func awaitFile(name string) string {
	return "for i in $(seq 600); do test -e " + name + " && exit; sleep 0.1; done; exit 1"
}

func TestExec(t *testing.T) {
	p := newProject(t, "hide: [.env, private, absent], env: {PRICE: $5}")
	check(t, os.Mkdir(filepath.Join(p.dir, "private"), 0o755))
	write(t, filepath.Join(p.dir, "private", "notes"), "mine")
	write(t, filepath.Join(p.dir, ".env"), "COMPOSE_PROJECT_NAME=stray\nDOCKER_HOST=unix:///absent\n")
	write(t, filepath.Join(p.dir, "compose.override.yaml"), "not: [valid")
	p.env = []string{"COMPOSE_API_VERSION=0.1"}
	p.run(t, "", "up").want(t, 0)

	large := strings.Repeat("\x00\x10\x11\r\n\xff", 1<<18)
	for name, test := range map[string]struct {
		args  []string
		stdin string
		want  result
	}{
		"streams":       {[]string{"--", "sh", "-c", "echo out; echo err >&2; exit 42"}, "", result{42, "out\n", "err\n"}},
		"piped input":   {[]string{"cat"}, large, result{0, large, ""}},
		"unread input":  {[]string{"true"}, large, result{}},
		"its own flags": {[]string{"echo", "-c", "--yes", "$HOME", ""}, "", result{0, "-c --yes $HOME \n", ""}},
		"a shell":       {nil, "pwd; id -u", result{0, fmt.Sprintf("/workspace\n%d\n", os.Getuid()), ""}},
		"no terminal":   {[]string{"tty"}, "", result{1, "not a tty\n", ""}},
		"killed":        {[]string{"sh", "-c", "kill -KILL $$"}, "", result{Status: 137}},
		"environment":   {[]string{"printenv", "SHOP_KEY", "PRICE", "TERM"}, "", result{0, "postern-placeholder-shop-key\n$5\ntest-term\n", ""}},
		"hidden files":  {[]string{"sh", "-c", "! test -e .env && ! test -e private && test -e compose.override.yaml"}, "", result{}},
	} {
		t.Run(name, func(t *testing.T) {
			if diff := cmp.Diff(test.want, p.run(t, test.stdin, append([]string{"exec"}, test.args...)...)); diff != "" {
				t.Errorf("(-want +got):\n%.2000s", diff)
			}
		})
	}
	t.Run("cannot start", func(t *testing.T) {
		for command, status := range map[string]int{"no-such-command": 127, "/etc/hostname": 126} {
			if got := p.run(t, "", "exec", command).want(t, status, command); got.Stdout != "" {
				t.Errorf("standard output holds %q", got.Stdout)
			}
		}
	})

	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		for script, want := range map[string]int{
			"echo ready; exec sleep 60": 128 + int(sig),
			fmt.Sprintf("trap 'exit 7' %d; echo ready; for i in $(seq 600); do sleep 0.1; done", sig): 7,
		} {
			t.Run(fmt.Sprint(sig, " gives ", want), func(t *testing.T) {
				cmd := p.command(t, "exec", "sh", "-c", script)
				cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
				output, err := cmd.StdoutPipe()
				check(t, err)
				check(t, cmd.Start())
				expect(t, output, "ready")
				check(t, syscall.Kill(-cmd.Process.Pid, sig)) // to the whole job, as a shell does
				wantExit(t, cmd, want)
			})
		}
	}
	t.Run("closed pipe", func(t *testing.T) {
		cmd := p.command(t, "exec", "sh", "-c", "trap 'touch piped; exit' PIPE; for i in $(seq 600); do echo more; sleep 0.1; done")
		output, err := cmd.StdoutPipe()
		check(t, err)
		check(t, cmd.Start())
		expect(t, output, "more")
		check(t, output.Close())
		wantExit(t, cmd, 128+int(syscall.SIGPIPE))
		p.shell(t, awaitFile("piped")).want(t, 0)
	})

	t.Run("terminal", func(t *testing.T) {
		cmd := p.command(t, "exec", "sh", "-c", `
			for size in "24 80" "50 132"; do until [ "$(stty size)" = "$size" ]; do sleep 0.1; done; echo "at $size"; done
			stty -ixon; echo type; read keys; echo "$keys" | od -An -tx1; exec sleep 60`)
		terminal := startOnTerminal(t, cmd)
		expect(t, terminal, "at 24 80")
		check(t, pty.Setsize(terminal, &pty.Winsize{Rows: 50, Cols: 132}))
		expect(t, terminal, "at 50 132")
		expect(t, terminal, "type")
		press(t, terminal, "\x10\x11\r") // Docker's usual keys to detach
		expect(t, terminal, "10 11 0a")
		press(t, terminal, "\x03")
		wantExit(t, cmd, 130)
	})
	t.Run("terminal with output redirected", func(t *testing.T) {
		var stdout strings.Builder
		cmd := p.command(t, "exec", "sh", "-c", `read line; echo "$line"; echo ready >&2; exec sleep 60`)
		cmd.Stdout = &stdout
		terminal := startOnTerminal(t, cmd)
		press(t, terminal, "typed\r")
		expect(t, terminal, "ready")
		press(t, terminal, "\x03")
		wantExit(t, cmd, 130)
		if stdout.String() != "typed\n" {
			t.Errorf("standard output holds %q", stdout.String())
		}
	})
	t.Run("terminal hangs up", func(t *testing.T) {
		cmd := p.command(t, "exec", "sh", "-c", "trap 'touch hung-up; exit 9' HUP; echo ready; for i in $(seq 600); do sleep 0.1; done")
		terminal := startOnTerminal(t, cmd)
		expect(t, terminal, "ready")
		check(t, terminal.Close())
		exitCode(t, cmd.Wait())
		p.shell(t, awaitFile("hung-up")).want(t, 0)
	})
}

func TestSecretPrompt(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the binary")
	}
	binary := need.Postern(t)
	enterProject(t)
	for keys, want := range map[string]int{"\x03": 1, "wrong\x15" + realKey + "é\x7f\r": 0} {
		cmd := exec.CommandContext(t.Context(), binary, "secret", "set", "SHOP_KEY")
		terminal := startOnTerminal(t, cmd)
		expect(t, terminal, "(not shown): ")
		press(t, terminal, keys)
		if shown := expect(t, terminal, map[int]string{0: "Stored", 1: "interrupted"}[want]); strings.Contains(shown, realKey) {
			t.Errorf("the value was shown: %q", shown)
		}
		wantExit(t, cmd, want)
	}
	if stored := read(t, filepath.Join(os.Getenv("XDG_CONFIG_HOME"), "postern", "secrets.env")); !strings.Contains(stored, realKey) || strings.Contains(stored, "wrong") || strings.Contains(stored, "é") {
		t.Errorf("the store holds %q", stored)
	}
}
