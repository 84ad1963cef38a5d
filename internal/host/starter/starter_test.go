package starter

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		check(t, os.WriteFile(path, []byte(text), 0o644))
	}
	return dir
}

func TestPropose(t *testing.T) {
	// Each field is a list of words. The file .git/config has a remote at GitHub.
	type outcome struct{ On, Off, Missing, Default string }
	for _, test := range []struct {
		files, secrets, asked string
		want                  outcome
	}{
		{"", "", "", outcome{Default: "allow"}},
		{"package.json requirements-\x1b.txt go.mod Cargo.toml", "", "", outcome{On: "cargo go npm pypi", Default: "allow"}},
		{"", "ANTHROPIC_API_KEY", "", outcome{On: "claude-code", Default: "deny"}},
		{"CLAUDE.md .git/config", "", "", outcome{"claude-code", "github", "ANTHROPIC_API_KEY", "deny"}},
		{".git/config", "GITHUB_TOKEN", "", outcome{On: "github", Default: "allow"}},
		{"", "GITHUB_TOKEN SLACK_BOT_TOKEN", "", outcome{Off: "github slack", Default: "allow"}},
		{"CLAUDE.md", "OPENAI_API_KEY", "", outcome{"codex", "claude-code", "", "deny"}},
		{"GEMINI.md", "ANTHROPIC_API_KEY GEMINI_API_KEY", "", outcome{"gemini", "anthropic claude-code", "", "deny"}},
		{"CLAUDE.md", "ANTHROPIC_API_KEY", "codex slack codex", outcome{"codex slack", "anthropic claude-code", "OPENAI_API_KEY SLACK_BOT_TOKEN", "deny"}},
	} {
		files := map[string]string{}
		for name := range strings.FieldsSeq(test.files) {
			files[name] = "[remote \"origin\"]\n\turl = https://me:hunter2@github.com/acme/shop\n"
		}
		plan, err := Propose(folder(t, files), strings.Fields(test.asked), func(name string) bool { return strings.Contains(test.secrets, name) })
		check(t, err)
		text := plan.Text()
		cfg, err := config.Parse(text, config.FileName)
		check(t, err)
		var off []string
		for _, entry := range regexp.MustCompile(`(?m)^  # (\S+): true +# found .*; off, as `).FindAllSubmatch(text, -1) {
			off = append(off, string(entry[1]))
		}
		got := outcome{
			strings.Join(slices.Sorted(maps.Keys(cfg.PluginEntries)), " "), strings.Join(off, " "), strings.Join(plan.Missing(), " "), cfg.Egress.Default,
		}
		if diff := cmp.Diff(test.want, got); diff != "" || strings.Contains(string(text), "hunter2") {
			t.Errorf("%+v (-want +got):\n%s\n%s", test, diff, text)
		}
		_, err = config.Parse(regexp.MustCompile(`(?m)^( *)# `).ReplaceAll(text, []byte("$1")), config.FileName)
		check(t, err)
	}
}

func TestRemoteHosts(t *testing.T) {
	const remotes = "\ufeff[Remote \"a\"]\r\n\turl = git@GitHub.com:a/b.git\r\n\tpushurl=\"ssh://git@gitlab.com:22/a/b\"\r\n" +
		"\t# url = https://comment.test/a\r\n[remote \"b\"]\r\n\turl = https://github.com:x@other.test/github.com/\r\n" +
		"[submodule \"c\"]\r\n\turl = https://submodule.test/c\r\n"
	dir := folder(t, map[string]string{
		"main/.git/config": remotes, "main/.git/worktrees/w/commondir": "../..\n", "w/.git": "gitdir: ../main/.git/worktrees/w\n", "pipe/.git/HEAD": "",
	})
	for _, name := range []string{"main", "w"} {
		if diff := cmp.Diff([]string{"github.com", "gitlab.com", "other.test"}, remoteHosts(filepath.Join(dir, name))); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
	check(t, syscall.Mkfifo(filepath.Join(dir, "pipe/.git/config"), 0o644))
	if got := remoteHosts(filepath.Join(dir, "pipe")); got != nil {
		t.Errorf("a pipe gave %q", got)
	}
}
