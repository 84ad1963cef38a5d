package render

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
)

func TestMountGuards(t *testing.T) {
	files := []string{"work/key", "work/sub/", "data/", "home/state/one/", "home/config/", "run/docker.sock",
		"alias -> home", "linked/store -> ../vault/store", "vault/store", "key-link -> work/key"}
	const secret = "\nsecrets: {KEY: {hosts: [a.example], from: {file: key-link}}}"
	for _, test := range []struct{ agent, rest, wantKey, want string }{
		{"workspace: work, mounts: ['data:/data', 'data:/workspace/sub', 'data:/home/agent/.cache', 'data:/tmp/x']", "", "", ""},
		{"workspace: absent", "", "agent.workspace", "does not exist"},
		{"workspace: work/key", "", "agent.workspace", "not a folder"},
		{"workspace: work, mounts: ['absent:/data']", "", "agent.mounts[0]", "does not exist"},

		{"workspace: home", "", "agent.workspace", "the state"},
		{"workspace: home, hide: [state, config]", "", "agent.workspace", "the state"},
		{"workspace: alias", "", "agent.workspace", "the state"},
		{"workspace: home/state/one", "", "agent.workspace", "the state"},
		{"workspace: home/config", "", "agent.workspace", "the store"},
		{"workspace: vault", "", "agent.workspace", "the linked file"},
		{"workspace: linked", "", "agent.workspace", "the linked file"},
		{"workspace: work, mounts: ['data:/a', 'run:/b:ro']", "", "agent.mounts[1]", "the socket"},
		{"workspace: work, mounts: ['run/docker.sock:/docker.sock']", "", "agent.mounts[0]", "the socket"},

		{"workspace: work", secret, "agent.workspace", "add key to agent.hide"},
		{"workspace: work, hide: [key]", secret, "", ""},
		{"workspace: work, hide: [key], mounts: ['work:/again']", secret, "", ""},
		{"workspace: data, mounts: ['work:/again']", secret, "agent.mounts[0]", "the value of KEY"},

		{"workspace: work, mounts: ['data:/workspace']", "", "agent.mounts[0]", "/workspace"},
		{"workspace: work, mounts: ['data:/home']", "", "agent.mounts[0]", "/home/agent"},
		{"workspace: work, mounts: ['data:/etc/ssl']", "", "agent.mounts[0]", "ca-certificates.crt"},
		{"workspace: work, mounts: ['data:/run']", "", "agent.mounts[0]", "/run/postern"},
		{"workspace: work, mounts: ['data:/var/run/postern/x']", "", "agent.mounts[0]", "/run/postern"},
		{"workspace: work, mounts: ['data:/.postern/postern']", "", "agent.mounts[0]", "/.postern"},
		{"workspace: work, hide: [sub], mounts: ['data:/workspace/sub/x']", "", "agent.mounts[0]", "agent.hide"},
	} {
		t.Run(test.agent, func(t *testing.T) {
			cfg, opts := parse(t, "version: 1\nagent: {"+test.agent+"}"+test.rest, files...), managed()
			opts.Protected = []Protected{
				{Path: filepath.Join(cfg.Dir, "home/state"), What: "the state"},
				{Path: filepath.Join(cfg.Dir, "alias/config/not/yet/secrets.env"), What: "the store"},
				{Path: filepath.Join(cfg.Dir, "run/docker.sock"), What: "the socket"},
				{Path: filepath.Join(cfg.Dir, "linked/store"), What: "the linked file"},
			}
			_, err := New(cfg, opts)
			if test.want == "" {
				if err != nil {
					t.Error(err)
				}
				return
			}
			if !errors.As(err, new(*config.Error)) || !strings.Contains(err.Error(), test.wantKey+":") || !strings.Contains(err.Error(), test.want) {
				t.Errorf("got %v, want a configuration error at %s about %q", err, test.wantKey, test.want)
			}
		})
	}
}

func TestGuardsBecomeMounts(t *testing.T) {
	files := []string{"postern.yaml", "sub/file", "dir/inner", ".git/hooks/"}
	fixed := []string{"bind postern.yaml /workspace/postern.yaml ro", "bind sub /workspace/sub",
		"tmpfs  /workspace/dir ro", "bind /dev/null /workspace/sub/file ro", "volume  /.postern-halt"}
	withGit := append([]string{"bind .git /workspace/.git", "bind .git/hooks /workspace/.git/hooks ro"}, fixed...)
	portable := plain()
	portable.Portable = true
	for name, test := range map[string]struct {
		opts Options
		want []string
	}{"managed": {managed(), withGit}, "plain": {plain(), withGit}, "portable": {portable, fixed}} {
		cfg := parse(t, "version: 1\nagent: {hide: [sub/file, dir]}", files...)
		prefix := cfg.Dir + "/"
		if test.opts.Portable {
			prefix = "./"
		}
		var got []string
		for _, mount := range must(New(cfg, test.opts))(t).Services[Agent].Volumes[3:] {
			got = append(got, mount.Type+" "+strings.TrimPrefix(mount.Source, prefix)+" "+mount.Target+map[bool]string{true: " ro"}[mount.ReadOnly])
		}
		if diff := cmp.Diff(test.want, got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}
