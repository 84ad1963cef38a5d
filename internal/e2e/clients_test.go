package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	// The agent has ./testdata/clients at scriptsDir, and what the test host serves at siteDir.
	scriptsDir, siteDir = "/clients/", "/site/"
	grpcClient          = "/opt/grpcclient"
	// These hosts are allowed, and have no secret.
	relayedHost, sshHost = "relayed.example.test", "ssh.example.test"
)

// TestClients runs Debian's clients as they come. The test host demands the real
// key of them, so each success has been through interception.
func TestClients(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	scripts, err := filepath.Abs("testdata/clients")
	check(t, err)
	s := newSandbox(t, n, withClients(settings{
		Mounts: fmt.Sprintf("%q, %q, %q", scripts+":"+scriptsDir+":ro", n.files+":"+siteDir, filepath.Join(binDir, "grpcclient")+":"+grpcClient+":ro"),
		Egress: fmt.Sprintf(`default: deny, rules: [{allow: ["*.example.test", "%s:%d"]}]`, sshHost, SSHPort),
	}))
	write(t, filepath.Join(s.dir, "root.pem"), manyRoots(t)+n.root)
	s.up(t)

	for name, test := range map[string]func(*testing.T){
		"HTTP": s.testHTTPClients, "git": s.testLargePack, "pip": s.testPip, "npm": s.testNPM, "apt": s.testApt,
		"gh": s.testGH, "grpc-go": s.testGRPC, "Chromium": s.testChromium, "ssh": s.testSSH, "musl": s.testMusl,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

// manyRoots stands in for a company's whole bundle, which every store must hold.
func manyRoots(t *testing.T) (text string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	for i := range 200 {
		root := &x509.Certificate{
			Subject: pkix.Name{CommonName: fmt.Sprint("Unused root ", i)}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour),
			IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
		}
		der, err := x509.CreateCertificate(rand.Reader, root, root, key.Public(), key)
		check(t, err)
		text += string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	}
	return text
}

// client runs a shell command in a new folder, and ends it if it stalls.
func (s *sandbox) client(t *testing.T, command string, args ...string) result {
	t.Helper()
	return s.shell(t, `cd "$(mktemp -d)"; exec timeout 300 sh -euc "$@"`, append([]string{command, "sh"}, args...)...)
}

// script is client for a file in ./testdata/clients.
func (s *sandbox) script(t *testing.T, name string, args ...string) result {
	t.Helper()
	return s.client(t, ". "+scriptsDir+name, args...)
}

// transfer is an event with its sizes.
type transfer struct {
	event
	BytesUp   int `json:"bytes_up"`
	BytesDown int `json:"bytes_down"`
}

// awaitRequest waits for the event of a whole exchange at path, with that status,
// in which at least size bytes went one way. The real key must have been used.
func (s *sandbox) awaitRequest(t *testing.T, path string, status, size int) {
	t.Helper()
	gateway := s.container(t, "gateway")
	eventually(t, func() error {
		events := slices.DeleteFunc(jsonLines[transfer](t, gateway.logs(t).Stdout), func(e transfer) bool { return e.Path != path })
		if slices.ContainsFunc(events, func(e transfer) bool {
			return e.Status == status && e.Code == "" && slices.Contains(e.Secrets, keyVar) && max(e.BytesUp, e.BytesDown) >= size
		}) {
			return nil
		}
		return fmt.Errorf("want status %d, the key and %d bytes at %s, but its events are %+v", status, size, path, events)
	})
}

// wantWhoAmI checks what a client made of WhoAmIPath: it decoded the answer, and the echo is masked.
func (s *sandbox) wantWhoAmI(t *testing.T, got result, path string) {
	t.Helper()
	got.want(t, 0, "you are "+strings.Repeat("*", len(s.net.key))+", over HTTP/")
	if sent := Credential(s.net.await(t, HTTP, path).Header); sent != s.net.key {
		t.Errorf("the host received %q, want the real key", sent)
	}
}

// Each command fetches $1, which is intercepted, and $2, which is relayed.
func (s *sandbox) testHTTPClients(t *testing.T) {
	const (
		curl     = `curl -fsS --compressed -H "Authorization: Bearer $API_KEY" "$@"`
		requests = `python3 -c 'import os, requests, sys
for url in sys.argv[1:]:
    print(requests.get(url, headers={"Authorization": "Bearer " + os.environ["API_KEY"]}).text)' "$@"`
		// Python checks so by default from 3.13 on.
		strict = `python3 -c 'import os, ssl, sys, urllib.request as r
context = ssl.create_default_context()
context.verify_flags |= ssl.VERIFY_X509_STRICT
for url in sys.argv[1:]:
    print(r.urlopen(r.Request(url, headers={"Authorization": "Bearer " + os.environ["API_KEY"]}), context=context).read())' "$@"`
		fetch = `node -e 'for (const url of process.argv.slice(1))
    fetch(url, {headers: {Authorization: "Bearer " + process.env.API_KEY}}).then(r => r.text()).then(console.log)' "$@"`
		golang = probe + ` get "$1" 'Bearer $API_KEY'; ` + probe + ` get "$2"`
		// Some programs start their tools with a clean environment, which leaves the system's store.
		bare = `env -i PATH="$PATH" API_KEY="$API_KEY" `
	)
	for name, command := range map[string]string{
		"curl over HTTP 1.1":         curl + ` --http1.1 -D heads; test "$(grep -c '^HTTP/1.1 200' heads)" = 2`,
		"curl over HTTP 2":           curl + ` --http2 -D heads; test "$(grep -c '^HTTP/2 200' heads)" = 2`,
		"requests":                   requests,
		"urllib with strict checks":  strict,
		"Node fetch":                 fetch,
		"Go":                         golang,
		"Java":                       `java ` + scriptsDir + `WhoAmI.java "$@"`,
		"curl without variables":     bare + curl,
		"requests without variables": bare + requests,
	} {
		t.Run(name, func(t *testing.T) {
			path := WhoAmIPath + unique("call")
			got := s.client(t, command, "https://"+apiHost+path, "https://"+relayedHost)
			got.want(t, 0, "hello from "+relayedHost)
			s.wantWhoAmI(t, got, path)
		})
	}
}

func (s *sandbox) testLargePack(t *testing.T) {
	s.script(t, "git.sh", "https://"+gitHost+GitPath).want(t, 0)
	s.awaitRequest(t, GitPath+"/git-receive-pack", http.StatusOK, 100<<20)
	s.awaitRequest(t, GitPath+"/git-upload-pack", http.StatusOK, 100<<20)
	s.client(t, `env -i git ls-remote "https://agent:$API_KEY@$1"`, gitHost+GitPath).want(t, 0, "refs/heads/main")
}

func (s *sandbox) testPip(t *testing.T) {
	s.script(t, "pip.sh", siteDir+"pip", apiHost+PrivatePath+"pip").want(t, 0, "imported demo")
	s.awaitRequest(t, PrivatePath+"pip/demo/", http.StatusNotModified, 0)
}

func (s *sandbox) testNPM(t *testing.T) {
	s.script(t, "npm.sh", siteDir+"npm", apiHost+PrivatePath+"npm").want(t, 0, "required demo")
	s.net.await(t, HTTP, PrivatePath+"npm/@scope%2fdemo")
}

func (s *sandbox) testApt(t *testing.T) {
	s.script(t, "apt.sh", siteDir+"apt-https", "https://agent:KEY@"+apiHost+PrivatePath+"apt-https").want(t, 0)
	s.script(t, "apt.sh", siteDir+"apt-http", "http://"+relayedHost+FilesDir+"apt-http").want(t, 0)
	if got := s.awaitEvent(t, "http", "apt-http/three.deb"); got.Status != http.StatusOK || got.Port != 80 {
		t.Errorf("the event of the plain source is %+v", got)
	}
}

func (s *sandbox) testGH(t *testing.T) {
	s.client(t, `export GH_HOST="$1" GH_ENTERPRISE_TOKEN="$API_KEY" GH_NO_UPDATE_NOTIFIER=1
		gh auth status
		gh api --paginate user/repos --jq '.[].name'`, apiHost).want(t, 0, "Logged in to "+apiHost+" as tester", "first\nsecond")
}

func (s *sandbox) testGRPC(t *testing.T) {
	s.client(t, grpcClient+` "$1:443" "$API_KEY"`, apiHost).want(t, 0,
		"unary: SERVING\nstatus: NotFound\nstream: SERVING\nduplex: 2 services\nduplex: 2 services\n")
}

// The page's host has the gateway's certificate, and the script's that of the last extra root.
func (s *sandbox) testChromium(t *testing.T) {
	write(t, filepath.Join(s.net.files, "page.js"), `document.body.append("the script ran")`)
	path := WhoAmIPath + unique("call")
	got := s.script(t, "chromium.sh", siteDir+"page.html", "https://"+apiHost+FilesDir+"page.html", path, "https://"+relayedHost+FilesDir+"page.js")
	got.want(t, 0, "the script ran")
	s.wantWhoAmI(t, got, path)
}

func (s *sandbox) testSSH(t *testing.T) {
	const ssh = `seq 200000 > sent; ssh -o StrictHostKeyChecking=accept-new -p "$2" "$1" cat < sent > back; cmp sent back`
	s.client(t, ssh, sshHost, fmt.Sprint(SSHPort)).want(t, 0)
	wantEvent(t, s.awaitEvent(t, "tcp", sshHost), event{Kind: "tcp", Decision: "allow", Host: sshHost, Port: SSHPort})

	const refused = "refused.test"
	s.client(t, ssh, refused, fmt.Sprint(SSHPort)).want(t, 255, "kex_exchange_identification")
	wantEvent(t, s.awaitEvent(t, "tcp", refused), event{Kind: "tcp", Decision: "deny", Code: "host_not_allowed", Host: refused, Port: SSHPort})
}

// musl asks for both families at once, and drops the one answer if the other is an error.
func (s *sandbox) testMusl(t *testing.T) {
	s.script(t, "musl.sh", apiHost, "missing.example.test", "denied.test").want(t, 0,
		apiHost+": "+s.net.addr.String()+"\n", "missing.example.test: Name does not resolve\n", "denied.test: 100.127.")
}
