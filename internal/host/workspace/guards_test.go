package workspace

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestGuards(t *testing.T) {
	const work, manifest = "agent: {workspace: w", "/plugin.yaml = version: 1\ndescription: A test\n"
	for name, test := range map[string]struct {
		settings string
		files    []string
		want     string
	}{
		"nothing":                 {work + ", hide: [absent, file/below]}", []string{"w/file"}, ""},
		"a mask pins its parents": {work + ", hide: [a/b/.env]}", []string{"w/a/b/.env"}, "pinned a, pinned a/b, hidden a/b/.env"},
		"a mask in a mask":        {work + ", hide: [d/e/f, d.txt, d]}", []string{"w/d/e/f", "w/d.txt"}, "hidden d, hidden d.txt"},
		"a link and its target":   {work + ", hide: [link, file]}", []string{"w/file", "w/link -> file"}, "hidden file"},
		"links that lead out":     {work + ", hide: [out, gone]}", []string{"x", "w/out -> ../x", "w/gone -> /.postern/postern"}, ""},
		"a second view":           {work + ", hide: [a/key], mounts: ['w:/ro:ro']}", []string{"w/a/key"}, "hidden /ro/a/key, pinned a, hidden a/key"},
		"under another mount":     {work + ", hide: [a/key], mounts: ['x:/workspace/a']}", []string{"w/a/key", "x/"}, ""},

		"the configuration":    {"", nil, "read-only postern.yaml"},
		"seen through a mount": {work + ", mounts: ['postern.yaml:/c.yaml']}", []string{"w/"}, "read-only /c.yaml"},
		"a plugin": {"plugins: {./tools/p: true}\nagent: {hide: [tools/p/sub/key]}", []string{"tools/p" + manifest, "tools/p/sub/key"},
			"read-only postern.yaml, pinned tools, read-only tools/p, hidden tools/p/sub/key"},
		"a plugin that is the workspace": {work + "}\nplugins: {./w: true}", []string{"w" + manifest}, "read-only plugin.yaml"},

		"a repository":      {work + "}", []string{"w/.git/HEAD", "w/.git/hooks/"}, "pinned .git, read-only .git/hooks"},
		"with no hooks yet": {work + "}", []string{"w/.git/HEAD"}, "pinned .git, read-only .git/hooks"},
		"in a mount":        {work + ", mounts: ['x:/x', 'y:/y:ro']}", []string{"w/", "x/.git/HEAD", "y/.git/HEAD"}, "pinned /x/.git, read-only /x/.git/hooks"},
		"a worktree":        {work + "}", []string{"w/.git = gitdir: ../main/worktrees/w\n", "main/HEAD", "main/worktrees/w/commondir = ../..\n"}, "read-only .git"},
		"a worktree of a repository in sight": {work + "}", []string{"w/.git = gitdir: m/worktrees/w\r\n", "w/m/HEAD", "w/m/worktrees/w/commondir = ../..\n"},
			"read-only .git, pinned m, read-only m/hooks, pinned m/worktrees, pinned m/worktrees/w"},
		"a link":             {work + "}", []string{"w/.git -> real", "w/real/HEAD"}, "pinned real, read-only real/hooks"},
		"a link out":         {work + "}", []string{"w/.git -> ../real", "real/HEAD", "real/hooks/"}, ""},
		"linked hooks":       {work + "}", []string{"w/.git/HEAD", "w/.git/hooks -> ../h", "w/h/"}, "pinned .git, read-only h"},
		"hooks that are all": {work + "}", []string{"w/.git/HEAD", "w/.git/hooks -> .."}, "pinned .git"},
		"a FIFO":             {work + "}", []string{"w/.git/HEAD", "w/.git/commondir|"}, "pinned .git, read-only .git/hooks"},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := project(t, test.settings, test.files...)
			_, err := Prepare(cfg)
			check(t, err)
			guards, err := Guards(cfg, true)
			check(t, err)
			var got []string
			for _, g := range guards {
				got = append(got, string(g.Kind)+" "+strings.TrimPrefix(g.Target, "/workspace/"))
				if info, err := os.Lstat(g.Source); err != nil || info.IsDir() != g.IsDir {
					t.Errorf("the source of %+v is %v, %v", g, info, err)
				}
			}
			if diff := cmp.Diff(test.want, strings.Join(got, ", ")); diff != "" {
				t.Errorf("-want +got:\n%s", diff)
			}
		})
	}
}

func TestHidingThroughALinkIsRefused(t *testing.T) {
	for hide, want := range map[string]string{"link": "add the real path, dir/file,", "alias/file": "dir/file", "top": "whole workspace"} {
		cfg := project(t, "agent: {hide: ["+hide+"]}", "dir/file", "link -> dir/file", "alias -> dir", "top -> .")
		if _, err := Guards(cfg, true); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("hiding %s: got %v, want %q", hide, err, want)
		}
	}
}

func TestVerify(t *testing.T) {
	cfg := project(t, "", ".git/hooks/")
	guards, err := Guards(cfg, true)
	check(t, err)
	check(t, Verify(guards))
	check(t, os.Rename(filepath.Join(cfg.Dir, ".git"), filepath.Join(cfg.Dir, "other")))
	create(t, cfg.Dir, ".git -> other")
	if Verify(guards) == nil {
		t.Error("a link in a guard's place was accepted")
	}
}

func TestPrepare(t *testing.T) {
	cfg := project(t, "agent: {workspace: w, mounts: ['x:/x']}", "w/.git/HEAD", "x/.git -> ../outside", "outside/HEAD")
	owner := os.Getuid()
	if owner == 0 {
		owner = 1234
		check(t, os.Chown(filepath.Join(cfg.Dir, "w/.git"), owner, owner))
	}
	warnings, err := Prepare(cfg)
	check(t, err)
	wantIn(t, strings.Join(warnings, "\n"), "x/.git is a symbolic link")
	info, err := os.Stat(filepath.Join(cfg.Dir, "w/.git/hooks"))
	check(t, err)
	if got := int(info.Sys().(*syscall.Stat_t).Uid); got != owner {
		t.Errorf("the new folder belongs to %d, want %d", got, owner)
	}
	if _, err := os.Stat(filepath.Join(cfg.Dir, "outside/hooks")); err == nil {
		t.Error("a folder was made at the end of the agent's link")
	}
}
