package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/need"
)

const composeVersionLabel = "com.docker.compose.version"

var compose1, compose5 = need.Compose1, need.Compose5

// plainProject is a folder for `docker compose up`, and the secret that it binds.
type plainProject struct{ dir, host, variable string }

func TestPlainCompose(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	for _, tt := range []struct {
		name    string
		compose func(testing.TB) string
		project func(*sandbox, *testing.T) plainProject
		owner   contract.User
	}{
		{"checkout with 1.29", compose1, (*sandbox).copyCheckout, contract.User{}},
		{"checkout with 5", compose5, (*sandbox).copyCheckout, ordinary},
		{"rendered with 1.29", compose1, (*sandbox).renderFolder, ordinary},
		{"rendered with 5", compose5, (*sandbox).renderFolder, contract.User{}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			t.Parallel()
			program, s := tt.compose(t), newSandbox(t, n, settings{})
			project := tt.project(s, t)
			s.postern(t, "build").want(t, 0)
			s.giveWorkspace(t, tt.owner)
			compose := func(t testing.TB, args ...string) result {
				t.Helper()
				return command{Args: append([]string{program}, args...), Dir: project.dir, Env: s.env}.run(t)
			}
			workload := func(t testing.TB, args ...string) result {
				t.Helper()
				return compose(t, append([]string{"exec", "-T", "agent", contract.SharedBinary, "enter"}, args...)...)
			}

			compose(t, "up", "-d").want(t, 0)
			agent := s.container(t, "agent")
			agent.exec(t, contract.SharedBinary, "ready", "--wait", "1m").want(t, 0)
			n.wantKeyArrives(t, workload, project.host, project.variable)
			wantWorkload(t, workload, tt.owner)
			s.wantNoKey(t, "docker inspect of the agent", docker(t, "inspect", string(agent)).want(t, 0, "postern-placeholder-"))
			compose(t, "down", "--volumes").want(t, 0)
		})
	}
}

// giveWorkspace changes the workspace's owner until the test ends.
func (s *sandbox) giveWorkspace(t *testing.T, owner contract.User) {
	t.Helper()
	chown := func(uid, gid int) {
		docker(t, "run", "--rm", "--network", "none", "--volume", s.workspace+":/folder", toolsImage,
			"chown", "-R", fmt.Sprint(uid, ":", gid), "/folder").want(t, 0)
	}
	chown(owner.UID, owner.GID)
	t.Cleanup(func() { chown(os.Getuid(), os.Getgid()) })
}

func (s *sandbox) renderFolder(t *testing.T) plainProject {
	t.Helper()
	s.postern(t, "render", "-o", "rendered").want(t, 0)
	s.workspace = filepath.Join(s.dir, "rendered", "workspace")
	return plainProject{filepath.Join(s.dir, "rendered"), apiHost, keyVar}
}

// copyCheckout puts the checkout's own sandbox in place of s. The copy has the
// name of s, so as not to touch a sandbox of the user's, and the test's internet.
func (s *sandbox) copyCheckout(t *testing.T) plainProject {
	t.Helper()
	copyFile := func(name string, replacements ...string) {
		data, err := os.ReadFile(filepath.Join(checkout, name))
		check(t, err)
		for i := 0; i < len(replacements); i += 2 {
			if !strings.Contains(string(data), replacements[i]) {
				t.Fatalf("%s no longer holds %q", name, replacements[i])
			}
		}
		write(t, filepath.Join(s.dir, name), strings.NewReplacer(replacements...).Replace(string(data)))
	}
	root, err := json.Marshal(s.net.root)
	check(t, err)
	copyFile("images/Dockerfile")
	copyFile("postern.yaml", "name: example", "name: "+s.name)
	copyFile("compose.yaml",
		"image: postern-example-", "image: "+s.project()+"-",
		"  outside:\n    driver: bridge\n", "  outside:\n    external: true\n    name: "+s.net.network+"\n",
		`"dns":{}`, fmt.Sprintf(`"dns":{"upstreams":[%q]},"extra_roots":%s`, s.net.at(53), root))
	s.env = append(s.env, "COMPOSE_PROJECT_NAME="+s.project(), "ANTHROPIC_API_KEY="+s.net.key,
		"GIT_AUTHOR_NAME="+gitName, "GIT_AUTHOR_EMAIL="+gitEmail)
	return plainProject{s.dir, "api.anthropic.com", "ANTHROPIC_API_KEY"}
}
