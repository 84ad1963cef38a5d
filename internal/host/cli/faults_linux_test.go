package cli

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/standin"
)

// victim is `postern proxy` before a server that gives tokens, and echoes those that it has given.
type victim struct {
	t       *testing.T
	binary  string
	origin  string
	cmd     *exec.Cmd
	address string
	client  *http.Client
	// life is that of the next token, in seconds. A new one goes to issued, if there is room.
	life   atomic.Int64
	issued chan struct{}
}

func newVictim(t *testing.T) *victim {
	if testing.Short() {
		t.Skip("builds the binary")
	}
	v := &victim{t: t, issued: make(chan struct{})}
	v.binary = need.Postern(t)
	v.life.Store(3600)
	identity, err := standin.NewIdentity("api.test")
	check(t, err)
	certificate, err := tls.X509KeyPair(identity.Certificate, identity.Key)
	check(t, err)
	var serial atomic.Int64
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch token := r.Header.Get("Authorization"); {
		case r.URL.Path == "/token" && strings.HasPrefix(r.PostFormValue("refresh_token"), realKey):
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"access_token":"%s-a%d","refresh_token":"%[1]s-r%[2]d","expires_in":%d}`, realKey, serial.Add(1), v.life.Load())
			select {
			case v.issued <- struct{}{}:
			default:
			}
		case strings.HasPrefix(token, realKey):
			fmt.Fprint(w, "accepted ", token)
		}
	}))
	server.TLS, server.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{certificate}}, log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	v.origin = strings.Replace(server.Listener.Addr().String(), "127.0.0.1", "api.test", 1)

	enterProject(t)
	t.Setenv("REFRESH", realKey+"-first")
	write(t, "root.pem", string(identity.Root))
	write(t, "postern.yaml", fmt.Sprintf(`{version: 1, tls: {extra_roots: [root.pem]}, dns: {upstreams: ["127.0.0.1:9"], hosts: {api.test: 127.0.0.1}},
		egress: {rules: [{allow: [%q], private: true}]},
		secrets: {KEY: {hosts: [%[1]q], oauth: {token_url: "https://%[1]s/token", client_id: c, refresh_token: {env: REFRESH}}}}}`, v.origin))
	t.Cleanup(func() {
		v.kill()
		if logged := postern(t, "", "logs", "--state", "state", "--json").Stdout; strings.Contains(logged, realKey) {
			t.Error("the record holds a token")
		}
	})
	return v
}

func (v *victim) launch() io.Reader {
	v.cmd = exec.Command(v.binary, "proxy", "--listen", "127.0.0.1:0", "--state", "state")
	output, err := v.cmd.StdoutPipe()
	check(v.t, err)
	v.cmd.Stderr = v.cmd.Stdout
	check(v.t, v.cmd.Start())
	return output
}

func (v *victim) start() {
	v.t.Helper()
	output := v.launch()
	var listening struct{ Address string }
	for lines := bufio.NewReader(output); listening.Address == ""; {
		if line, _ := lines.ReadBytes('\n'); json.Unmarshal(line, &listening) != nil {
			v.t.Fatalf("it does not start: %s", line)
		}
	}
	go func() { _, _ = io.Copy(io.Discard, output) }()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(read(v.t, "state/ca.crt")))
	v.address, v.client = listening.Address, &http.Client{Timeout: time.Minute, Transport: &http.Transport{
		Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: listening.Address}), TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true,
	}}
}

func (v *victim) kill() {
	_ = v.cmd.Process.Kill()
	_ = v.cmd.Wait()
}

// call returns what came back, which never holds a token.
func (v *victim) call(path string) string {
	req, _ := http.NewRequest(http.MethodGet, "https://"+v.origin+path, nil)
	req.Header.Set("Authorization", "postern-placeholder-key")
	resp, err := v.client.Do(req)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = resp.Body.Close() }()
	body, _ := io.ReadAll(resp.Body)
	if strings.Contains(string(body), realKey) {
		v.t.Errorf("a token came back: %s", body)
	}
	return string(body)
}

func (v *victim) await(want string) {
	v.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if got := v.call("/"); strings.Contains(got, want) {
			return
		} else if time.Now().After(deadline) {
			v.t.Fatalf("got %s, want %s", got, want)
		}
	}
}

// limit sets a soft limit of the running proxy's, and returns what lifts it.
func (v *victim) limit(resource int, value uint64) (lift func()) {
	var old unix.Rlimit
	check(v.t, unix.Prlimit(v.cmd.Process.Pid, resource, nil, &old))
	check(v.t, unix.Prlimit(v.cmd.Process.Pid, resource, &unix.Rlimit{Cur: value, Max: old.Max}, nil))
	return func() { check(v.t, unix.Prlimit(v.cmd.Process.Pid, resource, &old, nil)) }
}

func TestKilledDuringItsFirstStart(t *testing.T) {
	v := newVictim(t)
	for round := range 20 {
		check(t, os.RemoveAll("state"))
		v.launch()
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
			if _, err := os.Stat("state"); err == nil { // the CA is made next
				break
			}
		}
		time.Sleep(time.Duration(round*round) * 20 * time.Microsecond)
		v.kill()
		published, _ := os.ReadFile("state/ca.crt")
		v.start()
		if v.await("accepted"); len(published) > 0 && read(t, "state/ca.crt") != string(published) {
			t.Fatal("a CA that clients may trust was replaced")
		}
		v.kill()
	}
}

func TestKilledUnderLoadAsItWritesAToken(t *testing.T) {
	v := newVictim(t)
	v.start()
	v.life.Store(-1) // so that each request renews it
	for round := range 20 {
		var load sync.WaitGroup
		for range 4 {
			load.Go(func() {
				for i := 0; i < 1000 && strings.Contains(v.call("/"), "token_unavailable"); i++ {
				}
			})
		}
		for range 2 {
			select {
			case <-v.issued:
			case <-time.After(time.Minute):
				t.Fatalf("it asks for no token: %s", v.call("/"))
			}
		}
		time.Sleep(time.Duration(round) * 150 * time.Microsecond)
		v.kill()
		load.Wait()
		if stored := read(t, "state/tokens/KEY.json"); !json.Valid([]byte(stored)) || !strings.Contains(stored, realKey+"-r") {
			t.Fatalf("the kill left %q", stored)
		}
		v.start()
	}
	v.life.Store(3600)
	v.await("accepted")
}

func TestWithAFullVolume(t *testing.T) {
	v := newVictim(t)
	v.start()
	lift := v.limit(unix.RLIMIT_FSIZE, 20) // each write fails, some part of the way
	v.await("cannot store the record")
	postern(t, "", "pause", "--state", "state").want(t, 0)
	v.await("paused")
	postern(t, "", "resume", "--state", "state").want(t, 0)
	lift()
	v.await("accepted")
	v.call("/afterwards")
	v.call("/")
	postern(t, "", "logs", "--state", "state").want(t, 0, "listening", "/afterwards")
	if stored := read(t, "state/tokens/KEY.json"); !strings.Contains(stored, realKey+`-r1"`) {
		t.Errorf("the rotated token was lost: %s", stored)
	}
}

func TestWithNoDescriptorsLeft(t *testing.T) {
	v := newVictim(t)
	v.start()
	v.await("accepted")
	v.limit(unix.RLIMIT_NOFILE, 40)
	var held []net.Conn
	for range 60 {
		conn, err := net.Dial("tcp", v.address)
		check(t, err)
		held = append(held, conn)
	}
	for tries := 0; !strings.Contains(postern(t, "", "logs", "--state", "state").Stdout, "too many open files"); tries++ {
		if time.Sleep(100 * time.Millisecond); tries == 600 {
			t.Fatal("it does not say that it is out of descriptors")
		}
	}
	for _, conn := range held {
		check(t, conn.Close())
	}
	v.await("accepted")
}

func TestADamagedCAStopsItAndStays(t *testing.T) {
	v := newVictim(t)
	v.start()
	v.kill()
	half := read(t, "state/ca.key")[:300]
	check(t, os.Remove("state/ca.key"))
	write(t, "state/ca.key", half)
	if said, _ := io.ReadAll(v.launch()); !strings.Contains(string(said), "damaged") || read(t, "state/ca.key") != half {
		t.Errorf("it said %s", said)
	}
}
