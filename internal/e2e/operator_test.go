package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
)

// operated has `default: ask`.
type operated struct {
	*sandbox
	with settings
}

func TestOperator(t *testing.T) {
	t.Parallel()
	s := operated{with: withClients(settings{Egress: "default: ask, rules: [{deny: ['*.denied.test']}]"})}
	s.sandbox = newSandbox(t, newInternet(t), s.with).up(t)
	for name, test := range map[string]func(*testing.T){
		"audit": s.testAudit, "approvals": s.testApprovals, "page": s.testPage, "pause and record": s.testPauseAndRecord, "doctor": s.testDoctor,
		"a long record": func(t *testing.T) { testLongRecord(t, s.sandbox) },
	} {
		t.Run(name, test) // in any order: each leaves the sandbox up, and has hosts of its own
	}
}

// background runs postern until the test ends, and returns its output.
func (s *sandbox) background(t *testing.T, args ...string) *bufio.Reader {
	t.Helper()
	cmd := exec.Command(filepath.Join(binDir, "postern"), args...)
	cmd.Dir, cmd.Env = s.dir, append(cmd.Environ(), s.env...)
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	stop := time.AfterFunc(3*pollPatience, func() { _ = cmd.Process.Kill() })
	t.Cleanup(func() {
		_ = cmd.Process.Signal(os.Interrupt)
		_, _ = io.Copy(io.Discard, out)
		_ = cmd.Wait()
		stop.Stop()
	})
	return bufio.NewReader(out)
}

// expect returns the next line that holds text.
func expect(t *testing.T, from *bufio.Reader, text string) string {
	t.Helper()
	var seen string
	for {
		line, err := from.ReadString('\n')
		if seen += line; strings.Contains(line, text) {
			return strings.TrimSpace(line)
		} else if err != nil {
			t.Fatalf("no line holds %q in:\n%s", text, seen)
		}
	}
}

func (s operated) curl(t *testing.T, url string) *bufio.Reader {
	return s.background(t, "exec", "--", "curl", "-sS", "-m", "120", url)
}

func (s operated) awaitQuestion(t *testing.T, host string) string {
	t.Helper()
	var pending []struct{ ID, Host string }
	eventually(t, func() error {
		if check(t, json.Unmarshal([]byte(s.postern(t, "pending", "--json").want(t, 0)), &pending)); len(pending) != 1 || pending[0].Host != host {
			return fmt.Errorf("%v are pending, want %s", pending, host)
		}
		return nil
	})
	return pending[0].ID
}

func (s operated) testApprovals(t *testing.T) {
	held := s.curl(t, "https://once.test/")
	id := s.awaitQuestion(t, "once.test")
	if early := s.net.received(t, "once.test"); len(early) > 0 {
		t.Errorf("before the answer, the outside saw %+v", early)
	}
	s.postern(t, "pending").want(t, 0, id, "once.test:443")
	s.postern(t, "allow", "--once", id).want(t, 0, "Allowed once.test:443")
	expect(t, held, "hello from once.test")

	held = s.curl(t, "https://once.test/")
	s.awaitQuestion(t, "once.test")
	s.postern(t, "deny", "--until-restart", "once.test").want(t, 0)
	expect(t, held, "approval_denied")
	s.exec(t, "curl", "-sS", "https://once.test/").want(t, 0, "approval_denied")

	held = s.curl(t, "https://always.test/")
	s.postern(t, "allow", "--private", s.awaitQuestion(t, "always.test")).want(t, 0, "egress.rules[")
	if text, err := os.ReadFile(filepath.Join(s.dir, "postern.yaml")); !strings.Contains(string(text), `["always.test:443"], private: true`) {
		t.Errorf("the file holds %s (%v)", text, err)
	}
	s.postern(t, "allow", "--private", "--once", id).want(t, 2, "private")
	expect(t, held, "hello from always.test")
	s.postern(t, "allow", "--once", id).want(t, 1, "nothing waits")
}

func (s operated) testPage(t *testing.T) {
	s.postern(t, "allow", "relayed.test:443").want(t, 0)
	refused := s.curl(t, "https://page.test/")
	s.postern(t, "deny", "--until-restart", s.awaitQuestion(t, "page.test")).want(t, 0)
	expect(t, refused, "approval_denied")
	const html = `<img/src=x/onerror=document.title="owned">`
	s.exec(t, "curl", "-sS", "-g", "http://a.denied.test/"+html, "--next", "-H", "Host: <b>bold</b>", "http://relayed.test:443/").want(t, 0)
	s.net.wantKeyArrives(t, s.exec, apiHost, keyVar)
	b := newBrowser(t, image.AgentName(s.name))
	b.call("Page.navigate", object{"url": expect(t, s.background(t, "ui"), "http://127.0.0.1:")})
	b.await("#events", html)
	b.await("#hosts", "<b>bold</b>")
	b.await("#secrets", apiHost)
	if found := b.eval(`document.querySelectorAll("main img, main b").length + location.hash + document.documentElement.outerHTML.includes("` + s.net.key + `")`); found != "0false" {
		t.Errorf("the page has the agent's markup, its token or the key: %v", found)
	}

	held := s.curl(t, "https://clicked.test/")
	b.await("#pending", "clicked.test:443")
	b.click("#pending button")
	expect(t, held, "hello from clicked.test")

	b.click(`#refused [data-key="a.denied.test:80"] button`)
	b.await("#notice", "denies it")
	b.click(`#refused [data-key="page.test:443"] button`)
	eventually(t, func() error { return s.exec(t, "curl", "-sS", "https://page.test/").is(0, "hello from page.test") })

	b.click("#pause")
	b.await("#status", "Paused")
	s.exec(t, "curl", "-sS", "https://page.test/").want(t, 0, `"paused"`)
	b.click("#pause")
	b.await("#status", "Online")
}

func (s operated) testPauseAndRecord(t *testing.T) {
	s.net.wantKeyArrives(t, s.exec, apiHost, keyVar)
	followed := s.background(t, "logs", "-f", "--host", "paused.test", "--kind", "http")
	metrics := expect(t, s.background(t, "metrics", "--listen", "127.0.0.1:0"), "/metrics")
	s.postern(t, "pause").want(t, 0)
	docker(t, "restart", "--time", "0", string(s.container(t, "gateway"))).want(t, 0)
	eventually(t, func() error {
		return s.exec(t, "curl", "-sS", "-m", "5", "https://paused.test/restarted").is(0, "postern resume")
	})
	expect(t, followed, "paused.test/restarted paused:")
	s.postern(t, "status").want(t, 0, "paused")
	resp, err := http.Get(metrics)
	check(t, err)
	expect(t, bufio.NewReader(resp.Body), "postern_paused 1")
	check(t, resp.Body.Close())

	s.postern(t, "down").want(t, 0)
	s.postern(t, "logs", "--secret", keyVar).want(t, 0, apiHost+"/call", "[sent API_KEY]")
	s.postern(t, "up").want(t, 0, "is paused")
	s.postern(t, "resume").want(t, 0)
}

func (s operated) testDoctor(t *testing.T) {
	s.postern(t, "doctor").want(t, 0, "pass  vxlan", "pass  iptables", "pass  compose", "all 1 can be found")
	taken, err := net.Listen("tcp4", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = taken.Close() }()
	write(t, filepath.Join(s.dir, "bad.yaml"), fmt.Sprintf(`{version: 1, name: %s, agent: {ports: [%d]}, network: {link_block: 203.0.0.0/16, external: absent},
		secrets: {LOST: {hosts: [a.test]}, RUN: {hosts: [a.test], from: {command: [touch, ran]}}}}`, s.name, taken.Addr().(*net.TCPAddr).Port))
	s.postern(t, "-c", "bad.yaml", "doctor").want(t, 1, "FAIL  ports", "FAIL  addresses", "FAIL  network", "postern secret set LOST", "Fix: set network.link_block")
	if _, err := os.Stat(filepath.Join(s.dir, "ran")); err == nil {
		t.Error("it ran a command that nobody has accepted")
	}
	doctorWith := func(variable string) result {
		return command{Args: []string{filepath.Join(binDir, "postern"), "doctor"}, Dir: s.dir, Env: append(s.env, variable)}.run(t)
	}
	doctorWith("DOCKER_HOST=unix:///absent").want(t, 1, "FAIL  engine", "start Docker", "pass  secrets")
	doctorWith(engine.ComposeVar+"=absent").want(t, 1, "FAIL  compose", "pass  engine")

	// Without NET_ADMIN the kernel refuses all that it would without the modules.
	var tried contract.SelfTest
	selfTest := docker(t, "run", "--rm", "--network", "none", "--entrypoint", contract.ImageBinary, image.GatewayName(s.name), "gateway", "selftest")
	check(t, json.Unmarshal([]byte(selfTest.want(t, 0)), &tried))
	if tried.VXLAN == "" || tried.IPTables == "" || tried.NFTables == "" {
		t.Errorf("the test of the kernel found %+v, want three faults", tried)
	}
}
