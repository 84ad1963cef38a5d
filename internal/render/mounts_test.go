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
		{"workspace: work, hide: [key], mounts: ['work:/again']", secret, "agent.mounts[0]", "the value of KEY"},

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

func TestHide(t *testing.T) {
	files := []string{"work/file", "work/dir/inner", "work/dir.txt", "outside", "work/to-file -> file",
		"work/to-outside -> ../outside", "work/dangling -> /.postern/postern"}
	for hide, want := range map[string][]string{
		"file":                    {"bind /dev/null /workspace/file"},
		"dir/inner, dir.txt, dir": {"tmpfs  /workspace/dir", "bind /dev/null /workspace/dir.txt"},
		"to-file, file":           {"bind /dev/null /workspace/file"},
		"absent, file/below":      nil,
		"to-outside, dangling":    nil,
	} {
		cfg := parse(t, "version: 1\nagent: {workspace: work, hide: ["+hide+"]}", files...)
		var got []string
		for _, mount := range must(hostMounts(cfg, managed()))(t)[1:] {
			got = append(got, mount.Type+" "+mount.Source+" "+mount.Target)
			if !mount.ReadOnly {
				t.Errorf("the mask of %s is writable", mount.Target)
			}
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("hide %s (-want +got):\n%s", hide, diff)
		}
	}
}
