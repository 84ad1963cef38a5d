package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
)

const caKeyFile = contract.StateDir + "/ca.key"

// volumesOf returns a container that sees the volumes of c, and may read any file.
func volumesOf(t *testing.T, c container) place {
	t.Helper()
	return startBystander(t, "none", "--volumes-from", string(c)+":ro")
}

// search returns the files, and the processes' environments and arguments, that hold any of texts.
func (p place) search(t *testing.T, texts ...string) []string {
	t.Helper()
	var patterns []string
	for _, text := range texts {
		patterns = append(patterns, "-e", "["+text[:1]+"]"+text[1:]) // so that the search does not find itself
	}
	return strings.Fields(p.shell(t, `export LC_ALL=C
		find / -path /proc -prune -o -path /sys -prune -o -type f -exec grep -las "$@" {} + || true
		grep -las "$@" /proc/[0-9]*/environ /proc/[0-9]*/cmdline || true`, patterns...).want(t, 0))
}

// testNoSecretInAgent looks as the workload, as the container's root, and from outside.
func (s *sandbox) testNoSecretInAgent(t *testing.T) {
	workload := place(s.exec)
	agent, vault := s.container(t, "agent"), volumesOf(t, s.container(t, "gateway"))
	if mode := vault(t, "stat", "-c", "%a", caKeyFile).want(t, 0); mode != "400" {
		t.Errorf("the CA's key has mode %s, want 400", mode)
	}
	caKey := vault(t, "sed", "-n", "/BEGIN.*PRIVATE KEY/{n;p}", caKeyFile).want(t, 0)
	if got := vault.search(t, caKey); !slices.Equal(got, []string{caKeyFile}) {
		t.Errorf("in the gateway's volumes the CA's key is in %q, want only %s", got, caKeyFile)
	}

	// Each search is also for a decoy, which it must find.
	decoy, decoyFile := unique("decoy"), contract.Home+"/decoy"
	workload.shell(t, `echo "$1" > "$2"`, decoy, decoyFile).want(t, 0)
	for name, where := range map[string]place{"the workload": workload, "root": agent.exec, "a reader of its volumes": volumesOf(t, agent)} {
		if got := where.search(t, s.net.key, caKey, decoy); !slices.Equal(got, []string{decoyFile}) {
			t.Errorf("%s found %q, want only the decoy", name, got)
		}
	}
	if got := workload.search(t, placeholder); !slices.ContainsFunc(got, func(name string) bool { return strings.HasSuffix(name, "/environ") }) {
		t.Errorf("the search sees no environment: it found the placeholder only in %q", got)
	}
	s.wantNoKey(t, "docker inspect of the agent", docker(t, "inspect", string(agent)).want(t, 0, placeholder))
}

func (s *sandbox) wantNoKey(t *testing.T, what, text string) {
	t.Helper()
	if strings.Contains(strings.ToLower(text), strings.ToLower(s.net.key)) {
		t.Errorf("%s holds the real key", what)
	}
}

func (s *sandbox) testNoSecretInFiles(t *testing.T) {
	s.wantNoKey(t, "the output of render", s.postern(t, "render").want(t, 0, placeholder))
	s.wantNoKey(t, "docker inspect of the gateway", docker(t, "inspect", string(s.container(t, "gateway"))).want(t, 0))
	s.postern(t, "render", "-o", "rendered").want(t, 0)
	composeFiles := 0
	check(t, filepath.WalkDir(s.dir, func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		if entry.Name() == "compose.yaml" {
			composeFiles++
		}
		text, err := os.ReadFile(name)
		s.wantNoKey(t, name, string(text))
		return err
	}))
	if composeFiles != 2 {
		t.Errorf("read %d Compose files, want those of `up` and `render`", composeFiles)
	}
}

func (s *sandbox) testNoSecretInLog(t *testing.T) {
	s.net.wantKeyArrives(t, s.exec, apiHost, keyVar)
	// Even an agent that came by the key elsewhere cannot put it in the log.
	path := unique("/leak") + "/"
	s.exec(t, "curl", "-sS", "-m", "30", "https://"+apiHost+path+s.net.key, "https://"+s.net.key+".example.test", "https://"+apiHost+path+"last").want(t, 0)
	s.awaitEvent(t, "http", path+"last")

	logs := s.container(t, "gateway").logs(t)
	logs.want(t, 0, `"level":"DEBUG"`, `"secrets":["`+keyVar+`"]`)
	s.wantNoKey(t, "the gateway's log", logs.Stdout+logs.Stderr)
	logs = s.container(t, "agent").logs(t)
	s.wantNoKey(t, "the agent's log", logs.Stdout+logs.Stderr)
}
