package pipeline_test

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	forgeURL = "https://api.test/acme/shop.git"
	// forgeRules say what a user's plugin for another forge would.
	forgeRules = "secrets: {KEY: {hosts: [api.test], exclusive: true}}\negress: {rules: [{allow: [api.test], push: {created: true, %s}}]}"
	lfsToken   = "Basic issued-by-the-server"
)

// forge is git's own server behind a gateway. The agent has a clone that goes through the
// gateway, and a person has one that does not.
type forge struct {
	*world
	root  string
	large sync.Map
}

func newForge(t *testing.T, options string, initFlags ...string) *forge {
	git := need.Program(t, "git")
	f := &forge{world: newWorld(t, fmt.Sprintf(forgeRules, options)), root: t.TempDir()}
	backend := &cgi.Handler{Path: git, Args: []string{"http-backend"}, Stderr: io.Discard, Env: []string{
		"GIT_PROJECT_ROOT=" + f.root, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=agent",
	}}
	f.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) {
		r.URL.Path = strings.ToLower(r.URL.Path) // as forges do
		if _, password, _ := r.BasicAuth(); password != realKey {
			out.Header().Set("WWW-Authenticate", "Basic")
			out.WriteHeader(http.StatusUnauthorized)
		} else if strings.Contains(r.URL.Path, "lfs/") {
			f.serveLFS(out, r)
		} else {
			backend.ServeHTTP(out, r)
		}
	}, h1, h2)
	f.must("", "git init -q --bare -b main "+strings.Join(initFlags, " ")+" acme/shop.git; git init -q -b main "+strings.Join(initFlags, " ")+" person")
	f.must("person", "git remote add origin ../acme/shop.git; work; git push -q origin main main:theirs")
	f.must("", "git clone -q "+forgeURL+" agent")
	return f
}

// serveLFS answers as GitLab does: with a token of its own for each object.
func (f *forge) serveLFS(out http.ResponseWriter, r *http.Request) {
	data := must(io.ReadAll(r.Body))
	switch stored, _ := f.large.Load(path.Base(r.URL.Path)); {
	case r.Method == http.MethodPut:
		f.large.Store(fmt.Sprintf("%x", sha256.Sum256(data)), data)
	case stored != nil:
		_, _ = out.Write(stored.([]byte))
	case path.Base(r.URL.Path) == "batch":
		var batch struct {
			Operation string
			Objects   []struct {
				OID  string
				Size int
			}
		}
		_ = json.Unmarshal(data, &batch)
		var objects []string
		for _, o := range batch.Objects {
			objects = append(objects, fmt.Sprintf(`{"oid":%q,"size":%d,"authenticated":true,"actions":{%q:{"href":"%s/gitlab-lfs/%[1]s","header":{"Authorization":%[5]q}},
				"other":{"href":"https://other.test/","header":{"Authorization":"Signed for storage"}}}}`, o.OID, o.Size, batch.Operation, forgeURL, lfsToken))
		}
		answer := `{"objects":[` + strings.Join(objects, ",") + `]}`
		out.Header().Set("Content-Type", "application/vnd.git-lfs+json; charset=utf-8")
		if r.Header.Get("Accept-Encoding") != "identity" {
			out.Header().Set("Content-Encoding", "gzip")
			answer = compress("gzip", answer)
		}
		flush(out, answer)
	default:
		http.NotFound(out, r)
	}
}

// run runs a script in a clone. `work` makes a commit that is like no other.
func (f *forge) run(clone, script string) (string, error) {
	roots := filepath.Join(f.root, "roots.pem")
	must(0, os.WriteFile(roots, f.gateway.Parts.Authority.CertificatePEM(), 0o600))
	must(0, os.WriteFile(filepath.Join(f.root, ".gitconfig"), fmt.Appendf(nil, `[user]
		name = someone
		email = someone@example.test
		[http]
		proxy = http://%s
		sslCAInfo = %s
		[credential]
		helper = "!f() { echo username=agent; echo password=%s; }; f"`, f.proxy, roots, placeholder), 0o600))
	shell := exec.CommandContext(f.t.Context(), "sh", "-ec", `work() { git commit -q --allow-empty -m "$(od -An -N8 -tx8 /dev/urandom)"; }; `+script)
	shell.Dir, shell.Env = filepath.Join(f.root, clone), []string{"HOME=" + f.root, "PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1"}
	output, err := shell.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

func (f *forge) must(clone, script string) string {
	f.t.Helper()
	output, err := f.run(clone, script)
	if err != nil {
		f.t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return output
}

// wantRefused checks that the agent's script fails with these words, and changes no ref.
func (f *forge) wantRefused(script, words string) {
	f.t.Helper()
	before := f.must("acme/shop.git", "git show-ref")
	output, err := f.run("agent", script)
	if err == nil || !strings.Contains(output, words) || f.must("acme/shop.git", "git show-ref") != before {
		f.t.Errorf("%s: want a refusal with %q, got %v\n%s", script, words, err, output)
	}
}

func agentsLogin() string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("agent:"+placeholder))
}

// pushRaw sends commands that git would not, with a pack of no objects.
func (f *forge) pushRaw(target string, commands ...string) reply {
	var body string
	for _, command := range commands {
		line := command + "\x00report-status"
		body += fmt.Sprintf("%04x%s", len(line)+4, line)
	}
	body += "0000" + string(must(base64.StdEncoding.DecodeString(f.must("agent", "git pack-objects -q --stdout </dev/null | base64"))))
	return f.do(f.client(transparent, h1), request("POST", cmp.Or(target, forgeURL+"/git-receive-pack"), body,
		agentsLogin(), "Content-Type: application/x-git-receive-pack-request"))
}

func TestTheAgentPushesOnlyToBranchesThatItCreated(t *testing.T) {
	f := newForge(t, "")
	f.must("agent", "work; git push origin HEAD:fix HEAD:a/b; work; git push origin HEAD:fix; git reset -q HEAD~2; work; git push -f origin HEAD:fix")
	f.wantRefused("git push origin HEAD:main", "did not create this one")
	f.wantRefused("work; git push -f origin HEAD:fix HEAD:theirs", "another ref was refused")
	f.wantRefused("git push origin HEAD:refs/tags/v1", "only to new branches")
	f.wantRefused("git push origin :fix", "no deletions")

	if err := f.gateway.Close(); err != nil {
		t.Fatal(err)
	}
	f.start(fmt.Sprintf(forgeRules, ""))
	f.must("agent", "git push https://API.test:443/Acme/Shop.git/ HEAD:fix")

	// The same name and commit in another repository are another branch.
	f.must("", "git clone -q --bare acme/shop.git acme/lib.git")
	f.wantRefused("work; git push https://api.test/acme/lib.git HEAD:fix", "did not create this one")
}

func TestAFalseOrFailedCommandGainsNoBranch(t *testing.T) {
	f := newForge(t, "")
	zero, main := strings.Repeat("0", 40), f.must("agent", "git rev-parse HEAD")
	if got := f.pushRaw("", zero+" "+main+" refs/heads/main", zero+" "+main+" refs/heads/fix"); !strings.Contains(got.body, "ng refs/heads/main") || !strings.Contains(got.body, "ok refs/heads/fix") {
		t.Fatalf("the server said %q", got.body)
	}
	f.wantRefused("work; git push origin HEAD:main", "did not create this one")
	mine := f.must("agent", "git push -q origin HEAD:fix; git rev-parse HEAD")

	// A hook's words are no report.
	f.must("acme/shop.git", `printf '#!/bin/sh\necho "0017ok refs/heads/late"; echo 0000; exit 1' >hooks/update; chmod +x hooks/update`)
	f.wantRefused("git push origin HEAD:late", "hook declined")
	f.must("person", "rm ../acme/shop.git/hooks/update; git fetch -q; git push -q origin "+mine+":refs/heads/late")
	f.wantRefused("work; git push origin HEAD:late", "did not create this one")

	// The agent claims that its branch is still where it left it.
	theirs := f.must("person", "work; git push -qf origin HEAD:fix; git rev-parse HEAD")
	if got := f.pushRaw("", mine+" "+theirs+" refs/heads/fix"); !strings.Contains(got.body, "ng refs/heads/fix") {
		t.Errorf("the server said %q", got.body)
	}
	f.wantRefused("git push -f origin HEAD:fix", "made it anew")

	create := zero + " " + main + " refs/heads/new"
	for name, got := range map[string]reply{
		"a deletion that looks like a creation": f.pushRaw("", zero+" "+zero+" refs/heads/theirs"),
		"one ref twice":                         f.pushRaw("", create, create),
		"a path with two readings":              f.pushRaw("https://api.test/acme/lib/../shop.git/git-receive-pack", create),
		"a query":                               f.pushRaw(forgeURL+"/git-receive-pack?to=/git-receive-pack", create),
	} {
		if got.code() != refusal.PushNotAllowed {
			t.Errorf("%s: got %d %q", name, got.StatusCode, got.body)
		}
	}
}

func TestABranchStaysTheAgentsOnlyWhileItIsTheSameBranch(t *testing.T) {
	for _, format := range []string{"sha1", "sha256"} {
		t.Run(format, func(t *testing.T) {
			f := newForge(t, "delete: true", "--object-format="+format)
			f.must("agent", `for name in reviewed squashed merged gone; do git checkout -q -b $name main; work; git push -q origin $name; done
				git checkout -q -b stacked reviewed; work; git push -q origin stacked`)
			f.must("person", `git fetch -q; git checkout -q reviewed; work; git push -q origin reviewed
				git checkout -q main; git merge -q --no-ff -m merge origin/merged; git push -q origin main :merged :squashed :gone
				work; git push -q origin HEAD:refs/heads/merged HEAD:refs/heads/squashed`)

			f.must("agent", "git checkout -q reviewed; git pull -q --ff-only origin reviewed; work; git push origin reviewed")
			if asked := f.event(func(e event) bool { return e.Peer == "gateway" }); asked.Path != "/acme/shop.git/git-upload-pack" || len(asked.Secrets) != 1 {
				t.Errorf("the gateway's question is recorded as %+v", asked)
			}
			f.must("agent", "git commit -q --amend --allow-empty -m again; git push -f origin reviewed; git push origin gone; git push origin :stacked")
			f.wantRefused("git push -f origin squashed", "made it anew")
			f.wantRefused("git push -f origin merged", "has been merged")
			f.wantRefused("git push origin :squashed", "made it anew")
			f.wantRefused("git push origin :theirs", "did not create this one")

			// Once the server has dropped the commit, git would delete the branch whatever it is at.
			left := f.must("agent", "git rev-parse squashed")
			f.must("acme/shop.git", "git prune --expire=now")
			f.wantRefused("git push -f origin squashed", "no longer has the commit")
			if got := f.pushRaw("", left+" "+strings.Repeat("0", len(left))+" refs/heads/squashed"); got.code() != refusal.PushNotAllowed {
				t.Errorf("got %q", got.body)
			}
		})
	}
}

func TestAListedBranchDoesNotBecomeTheAgents(t *testing.T) {
	f := newForge(t, "refs: [main, fix]")
	f.must("agent", "work; git push origin HEAD:main HEAD:fix")
	f.apply(fmt.Sprintf(forgeRules, ""))
	f.must("agent", "work; git push origin HEAD:fix")
	f.wantRefused("git push origin HEAD:main", "did not create this one")
}

func TestLFSWorksWithoutTheServersToken(t *testing.T) {
	need.Program(t, "git-lfs")
	f := newForge(t, "")
	f.must("agent", "git lfs install; git lfs track '*.bin'; head -c 99999 /dev/urandom >a.bin; git add .; work; git push origin HEAD:large")
	f.must("", "git lfs install; git clone -b large "+forgeURL+" again; cmp agent/a.bin again/a.bin")

	const batch = `{"operation":"download","objects":[{"oid":"0a","size":1}]}`
	client := f.client(transparent, h2)
	got := f.do(client, request("POST", forgeURL+"/info/lfs/objects/batch", batch, agentsLogin(), "Accept-Encoding: gzip"))
	if strings.Contains(got.body, lfsToken) || !strings.Contains(got.body, strings.TrimPrefix(agentsLogin(), "Authorization: ")) || !strings.Contains(got.body, "Signed for storage") {
		t.Errorf("got %s", got.body)
	}
	f.wantRefusal(f.do(client, request("POST", forgeURL+"/info/%6cfs/objects/batch", batch, agentsLogin(), "Accept-Encoding: gzip")), 502, refusal.Unmaskable)
}
