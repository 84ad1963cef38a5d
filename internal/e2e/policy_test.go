package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// TestPolicy shares one sandbox, which each subtest reloads with a policy of its own.
func TestPolicy(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, newInternet(t), withClients(settings{})).up(t)

	s.testLearn(t) // while the log holds only its work
	t.Run("allow and deny", s.testAllowAndDeny)
	t.Run("open connections", s.testOpenConnections)
	t.Run("bad configuration", s.testBadConfiguration)
	t.Run("dig", s.testDig)
	t.Run("git push", s.testPushRules)
	t.Run("tinyproxy", s.testTinyproxy)
}

func (s *sandbox) reloadWith(t *testing.T, egress string) {
	t.Helper()
	s.configure(t, withClients(settings{Egress: egress}))
	s.postern(t, "reload").want(t, 0, "Reloaded")
}

// rewrite replaces a part of postern.yaml.
func (s *sandbox) rewrite(t *testing.T, old, text string) {
	t.Helper()
	file := filepath.Join(s.dir, "postern.yaml")
	data, err := os.ReadFile(file)
	if check(t, err); !strings.Contains(string(data), old) {
		t.Fatalf("postern.yaml lacks %q:\n%s", old, data)
	}
	write(t, file, strings.Replace(string(data), old, text, 1))
}

// fetch prints the body whatever the status is.
func (s *sandbox) fetch(t *testing.T, url string) result {
	t.Helper()
	return s.exec(t, "curl", "-sS", "-m", "30", url)
}

func (s *sandbox) testLearn(t *testing.T) {
	work := func() string {
		return s.shell(t, `curl -fsS -m 30 https://docs.example.test/ http://plain.example.test/ "https://$1/" "http://$2/"
			"$3" tcp "ssh.example.test:$4" line
			dig +short MX "$5"`, apiHost, s.net.addr.String(), probe, strconv.Itoa(BannerPort), RichName).want(t, 0, Banner, "10 mail.example.test.")
	}
	before := work()
	s.exec(t, probe, "tcp", "mail.example.test:25", "HELO").want(t, probeFailed)
	var learnt string
	eventually(t, func() error { // a connection is logged when it ends
		got := s.postern(t, "learn")
		learnt = got.Stdout
		return got.is(0, "- docs.example.test", fmt.Sprintf(`- "%s"`, s.net.addr), fmt.Sprintf(`:%d"`, BannerPort), ":25 (mail_port_closed)", "(secret "+keyVar+")")
	})
	t.Log("\n" + learnt)
	s.rewrite(t, "egress: {}\n", learnt)
	s.postern(t, "reload").want(t, 0)
	if after := work(); after != before {
		t.Errorf("the work gave\n%s\nand under the learnt rules\n%s", before, after)
	}
	s.fetch(t, "https://unused.example.test/").want(t, 0, "host_not_allowed")
}

func (s *sandbox) testAllowAndDeny(t *testing.T) {
	s.reloadWith(t, "default: deny, rules: [{deny: [new.example.test], paths: [/admin]}]")
	gateway := string(s.container(t, "gateway"))
	started := inspect[string](t, gateway, ".State.StartedAt")
	// The operator's second terminal, which has no secret.
	bare := *s
	bare.env = append(slices.Clone(s.env), keyVar+"=")

	s.fetch(t, "https://new.example.test/").want(t, 0, "postern allow new.example.test")
	began := time.Now()
	bare.postern(t, "allow", "new.example.test").want(t, 0, "has the new rules", "still refuses")
	t.Logf("allow took %s", time.Since(began).Round(time.Millisecond))
	s.fetch(t, "https://new.example.test/").want(t, 0, "hello from")
	s.fetch(t, "https://new.example.test/admin").want(t, 0, "request_not_allowed")
	s.net.wantKeyArrives(t, s.exec, apiHost, keyVar)

	bare.postern(t, "deny", "new.example.test", apiHost).want(t, 0, "has the new rules")
	s.exec(t, "curl", "-sS", "-m", "30", "https://new.example.test/", "https://"+apiHost).
		want(t, 0, "new.example.test:443 is refused by egress.rules[0]", apiHost+":443 is refused by egress.rules[0]")

	// Another file of the same name would bring its own default.
	write(t, filepath.Join(s.dir, "other.yaml"), "version: 1\nname: "+s.name+"\n")
	bare.postern(t, "deny", "-c", "other.yaml", "a.example.test").want(t, 1, "name that file with -c")
	if now := inspect[string](t, gateway, ".State.StartedAt"); now != started {
		t.Errorf("the gateway restarted at %s", now)
	}
}

// holdOpen uses each host's one connection before and after the file "go" appears.
const holdOpen = `
import http.client, os, sys, time
def use(connection):
    try:
        connection.request("GET", "/")
        return connection.getresponse().read().decode().strip()
    except OSError:
        return "closed to " + connection.host
connections = [http.client.HTTPSConnection(host, timeout=60) for host in sys.argv[1:]]
for connection in connections:
    assert use(connection).startswith("hello")
    connection.auto_open = False
open("/workspace/open", "w").close()
for _ in range(3000):
    if os.path.exists("/workspace/go"):
        break
    time.sleep(0.1)
print(*map(use, connections), sep="\n")
`

func (s *sandbox) testOpenConnections(t *testing.T) {
	s.reloadWith(t, `default: deny, rules: [{allow: ["*.example.test"]}]`)
	held := make(chan result, 1)
	go func() {
		defer close(held)
		held <- s.exec(t, "python3", "-c", holdOpen, "kept.example.test", apiHost, "lost.example.test", gitHost)
	}()
	eventually(t, func() error { return s.exec(t, "test", "-e", "open").is(0) })
	s.postern(t, "allow", "more.test").want(t, 0)
	s.postern(t, "deny", "lost.example.test", gitHost).want(t, 0)
	s.postern(t, "reload").want(t, 0)
	s.exec(t, "touch", "go").want(t, 0)
	(<-held).want(t, 0, "hello from kept.example.test", "hello from "+apiHost, "closed to lost.example.test", "closed to "+gitHost)
}

func (s *sandbox) testBadConfiguration(t *testing.T) {
	s.reloadWith(t, "default: deny, rules: [{allow: [old.example.test]}]")
	s.configure(t, withClients(settings{Egress: `rules: [{deny: [old.example.test, "a.*.test"]}]`}))
	s.postern(t, "reload").want(t, 2, "egress.rules[0].deny[1]")
	s.postern(t, "allow", "next.example.test").want(t, 2, "egress.rules[0].deny[1]")
	s.configure(t, withClients(settings{}))
	s.exec(t, "curl", "-sS", "-m", "30", "https://old.example.test/", "https://next.example.test/").
		want(t, 0, "hello from old.example.test", "postern allow next.example.test")
}

func (s *sandbox) testDig(t *testing.T) {
	s.reloadWith(t, `default: deny, rules: [{allow: ["*.example.test"]}]`)
	dig := func(args string) result { return s.exec(t, append([]string{"dig"}, strings.Fields(args)...)...) }
	allTexts, refused := fmt.Sprintf("ANSWER: %d,", RichTexts), unique("data")+".refused.test"
	for args, want := range map[string][]string{
		RichName + " A":                      {"NOERROR", "A\t" + s.net.addr.String(), "(UDP)", "EDNS: version: 0"},
		RichName + " A +tcp":                 {"NOERROR", "A\t" + s.net.addr.String(), "(TCP)"},
		RichName + " AAAA":                   {"NOERROR", "ANSWER: 0,"},
		RichName + " HTTPS":                  {"NOERROR", "ANSWER: 0,"},
		RichName + " TXT +ignore":            {" tc ", "(UDP)"},
		RichName + " TXT":                    {"Truncated, retrying in TCP", allTexts},
		"missing.example.test":               {"NXDOMAIN"},
		refused + " A":                       {"NOERROR", "100.127.", "EDE: 15 (Blocked)", "postern allow " + refused},
		refused + " TXT +tcp":                {"NOERROR", "ANSWER: 0,"},
		refused + " @" + s.net.addr.String(): {"100.127."},
	} {
		if err := dig(args).is(0, want...); err != nil {
			t.Error(err)
		}
	}
	last := unique("last") + ".example.test"
	dig(last).want(t, 0)
	s.net.await(t, DNS, last)
	if got := s.net.received(t, "refused.test"); len(got) > 0 {
		t.Errorf("the upstream was asked %+v", got)
	}
}

func (s *sandbox) testPushRules(t *testing.T) {
	s.reloadWith(t, fmt.Sprintf(`default: deny, rules: [{allow: [%s], push: {repos: [git/repo], refs: ["agent/*"]}}]`, gitHost))
	git := func(script string) result { return s.shell(t, "cd /tmp/pushes; "+script) }
	// A pack over 1 MiB is sent in chunks.
	s.shell(t, `git init -q /tmp/pushes; cd /tmp/pushes; git remote add origin "https://agent:$API_KEY@$1"
		head -c 2000000 /dev/urandom > noise; git add noise; git commit -qm first; git tag v1
		git push origin HEAD:refs/heads/agent/one`, gitHost+GitPath).want(t, 0, "[new branch]")
	before := git("git ls-remote origin").want(t, 0, "refs/heads/agent/one")

	git("head -c 2000000 /dev/urandom > noise; git commit -qam second").want(t, 0)
	for refs, why := range map[string]string{
		"HEAD:refs/heads/main": "allows pushes only to refs/heads/agent/*",
		"v1":                   "allows pushes only to refs/heads/agent/*",
		":agent/one":           "allows no deletions",
		"HEAD:agent/one HEAD:refs/heads/agent/two HEAD:refs/heads/main": "allows pushes only to refs/heads/agent/*",
	} {
		got := git("git push origin " + refs)
		if err := got.is(1, "[remote rejected]", "egress.rules[0] "+why); err != nil || strings.Count(got.Stderr, "[remote rejected]") != len(strings.Fields(refs)) {
			t.Errorf("want every ref rejected, as egress.rules[0] %s; %s", why, got)
		}
	}
	if after := git("git ls-remote origin").want(t, 0); after != before {
		t.Errorf("the repository had\n%s\nand after the refused pushes\n%s", before, after)
	}
	git("git push origin HEAD:agent/one").want(t, 0, "HEAD -> agent/one")
}
