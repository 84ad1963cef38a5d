package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// TestSandbox shares one sandbox among all that leaves it running.
func TestSandbox(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, newInternet(t), settings{
		Agent:  limits + ", " + mainProcess,
		Egress: fmt.Sprintf(`default: deny, rules: [{deny: [denied.example.test]}, {allow: ["*.example.test", "ssh.example.test:%d"]}]`, BannerPort),
	})
	s.env = append(s.env, "HTTPS_PROXY=http://127.0.0.1:9") // which the agent must not inherit
	s.up(t)

	// First, while the test host's address has been given out for no name.
	t.Run("server speaks first", s.testNamelessConnection)
	t.Run("curl", s.testCurl)
	t.Run("git", s.testGit)
	t.Run("certificates", s.testCertificates)
	t.Run("DNS", s.testDNS)
	t.Run("workload", s.testWorkload)
	t.Run("trust", s.testTrust)
	// Last, when the key has been through the gateway in every way.
	t.Run("no secret in the agent", s.testNoSecretInAgent)
	t.Run("no secret in files", s.testNoSecretInFiles)
	t.Run("no secret in the log", s.testNoSecretInLog)
}

func wantEvent(t *testing.T, got, want event) {
	t.Helper()
	want.Msg, want.Peer = "egress", "agent"
	if diff := cmp.Diff(want, got, cmpopts.IgnoreFields(event{}, "Rule")); diff != "" {
		t.Errorf("the gateway's event (-want +got):\n%s", diff)
	}
}

// The probe sends nothing before the banner, so only the DNS answer can name its connection.
func (s *sandbox) testNamelessConnection(t *testing.T) {
	const host = "ssh.example.test"
	early, late := unique("early"), unique("late")
	s.exec(t, probe, "tcp", s.net.at(BannerPort), early).want(t, probeFailed)
	if got := s.awaitEvent(t, "tcp", s.net.addr.String()); got.Decision != "deny" {
		t.Errorf("before any lookup, the event is %+v; want a refusal", got)
	}

	s.exec(t, probe, "tcp", fmt.Sprint(host, ":", BannerPort), late).want(t, 0, Banner+"\n"+late)
	wantEvent(t, s.awaitEvent(t, "tcp", host), event{Kind: "tcp", Decision: "allow", Host: host, Port: BannerPort})
}

func (s *sandbox) testCurl(t *testing.T) {
	const other = "other.example.test"
	for _, tt := range []struct{ name, origin, version, proto, want string }{
		{"bound host over HTTP 2", "https://" + apiHost, "--http2", "HTTP/2.0", s.net.key},
		{"bound host over HTTP 1.1", "https://" + apiHost, "--http1.1", "HTTP/1.1", s.net.key},
		{"other host", "https://" + other, "--http2", "HTTP/2.0", placeholder},
		{"other host without TLS", "http://" + other, "--http1.1", "HTTP/1.1", placeholder},
	} {
		t.Run(tt.name, func(t *testing.T) {
			path := unique("/call")
			s.shell(t, `curl -fsS -m 30 -w 'spoke HTTP/%{http_version}' -H "Authorization: Bearer $API_KEY" -H "X-Note: $API_KEY" "$@"`,
				tt.version, tt.origin+path).want(t, 0, "hello from", "spoke "+strings.TrimSuffix(tt.proto, ".0"))
			got := s.net.await(t, HTTP, path).Header
			if got.Get("Authorization") != "Bearer "+tt.want || got.Get("X-Note") != placeholder {
				t.Errorf("the host received %q; want %q in Authorization, and the placeholder in X-Note", got, tt.want)
			}
			if tt.want == s.net.key {
				wantEvent(t, s.awaitEvent(t, "http", path), event{
					Kind: "http", Decision: "allow", Host: apiHost, Port: 443,
					Method: "GET", Path: path, Status: http.StatusOK, Secrets: []string{keyVar},
				})
			}
		})
	}
	t.Run("echo is masked", func(t *testing.T) {
		reply := s.shell(t, `curl -fsSi -m 30 -H "Authorization: Bearer $API_KEY" "$1"`, "https://"+apiHost+"/echo").want(t, 0, "Authorization: Bearer ")
		if sent := s.net.await(t, HTTP, "/echo").Header.Get("Authorization"); sent != "Bearer "+s.net.key || strings.Contains(reply, s.net.key) {
			t.Errorf("the host echoed %q, and the agent read:\n%s", sent, reply)
		}
	})
	t.Run("refusal", func(t *testing.T) {
		for _, scheme := range []string{"http", "https"} {
			s.exec(t, "curl", "-sSi", "-m", "30", scheme+"://denied.example.test/").want(t, 0, " 403", `"remediation"`)
		}
		s.net.wantKeyArrives(t, s.exec, apiHost, keyVar)
		if got := s.net.received(t, "denied.example.test"); len(got) > 0 {
			t.Errorf("the test host received %+v", got)
		}
	})
}

func (s *sandbox) testGit(t *testing.T) {
	// A pack over 1 MiB is sent in chunks.
	s.shell(t, `cd "$(mktemp -d)"
		git clone -q "https://agent:$API_KEY@$1" first
		head -c 2000000 /dev/urandom > first/noise
		git -C first add noise
		git -C first commit -qm noise
		git -C first push -q origin HEAD:main
		git clone -q "https://agent:$API_KEY@$1" second
		cmp first/noise second/noise
		git -C second log --format='by %an <%ae>'`, gitHost+GitPath).want(t, 0, "by "+gitName+" <"+gitEmail+">")
	push := http.Request{Header: s.net.await(t, HTTP, GitPath+"/git-receive-pack").Header}
	if _, password, _ := push.BasicAuth(); password != s.net.key {
		t.Errorf("the push had the password %q, want the real key", password)
	}
	// The same repository under a name that the key is not bound to.
	s.shell(t, `git ls-remote "https://agent:$API_KEY@$1"`, "other.example.test"+GitPath).want(t, 128, "Authentication failed")
}

func (s *sandbox) testCertificates(t *testing.T) {
	// curl's status 60 is a certificate that it does not trust.
	const trustOnlyTestHost = `printf %s "$1" > /tmp/root.pem; curl -fsS -m 30 --cacert /tmp/root.pem --capath /dev/null "https://$2/"`
	s.shell(t, trustOnlyTestHost, s.net.root, "relayed.example.test").want(t, 0, "hello from")
	s.shell(t, trustOnlyTestHost, s.net.root, apiHost).want(t, 60)
	wantEvent(t, s.awaitEvent(t, "tls", "relayed."), event{Kind: "tls", Decision: "allow", Host: "relayed.example.test", Port: 443})

	s.shell(t, `openssl s_client -connect "$1:443" < /dev/null | openssl x509 > /tmp/leaf.pem
		openssl verify -x509_strict -purpose sslserver -verify_hostname "$1" -CAfile "$SSL_CERT_FILE" /tmp/leaf.pem
		openssl x509 -in /tmp/leaf.pem -checkend 3600
		! openssl x509 -in /tmp/leaf.pem -checkend 86460`, apiHost).want(t, 0, "leaf.pem: OK")
}

func (s *sandbox) testDNS(t *testing.T) {
	resolver := s.shell(t, `sed -n 's/^nameserver //p' /etc/resolv.conf`).want(t, 0) + ":53"
	for _, network := range []string{"udp", "tcp"} {
		for _, server := range []string{resolver, gatewayAddr + ":53"} {
			name := unique(network) + ".example.test"
			if got := s.exec(t, probe, "dns", network, server, name).want(t, 0); got != s.net.addr.String() {
				t.Errorf("over %s, %s answered %q, want %s", network, server, got, s.net.addr)
			}
			wantEvent(t, s.awaitEvent(t, "dns", name), event{Kind: "dns", Decision: "allow", Host: name})
		}
		s.exec(t, probe, "dns", network, resolver, "missing.example.test").want(t, probeFailed, "NXDOMAIN")
	}
}
