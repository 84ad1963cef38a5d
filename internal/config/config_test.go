package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

const sample = `version: 1
name: shop # café
agent:
  workspace: ./src
  mounts: ["../data:/data/:ro"]
  hide: [./.env]
  env: {VERSION: 1.10, EMPTY: ""}
  ports: [3000, "8080:80"]
  read_only: no
  limits: {memory: 512m, cpus: 1.5}
secrets:
  API_KEY: &api
    hosts: [api.test]
  FILE_KEY:
    <<: *api
    from: {file: keys/a}
    headers: [X-Key]
dns:
  upstreams: [192.0.2.53]
  hosts: {API.test.: 203.0.113.10}
`

var ignoringPositions = cmp.Options{cmpopts.IgnoreUnexported(Config{}), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})}

func TestParseFillsInDefaultsHoweverTheFileWasSaved(t *testing.T) {
	want := defaults()
	want.Version, want.Name, want.File, want.Dir = 1, "shop", "/srv/shop/postern.yaml", "/srv/shop"
	want.Agent = Agent{
		Workspace: "/srv/shop/src", Mounts: []Mount{{Source: "/srv/data", Target: "/data", ReadOnly: true}}, Hide: []string{".env"},
		Env: map[string]string{"VERSION": "1.10", "EMPTY": ""}, Ports: []Port{{3000, 3000}, {8080, 80}}, Limits: Resources{512 << 20, 1.5, 4096},
	}
	want.Agent.Secrets, want.Docker.Secrets = []string{"*"}, []string{"*"}
	want.Secrets = map[string]Secret{
		"API_KEY":  {Binding: gatewayconf.Binding{Hosts: []string{"api.test"}, Placeholder: "postern-placeholder-api-key", Headers: []string{"Authorization", "X-Api-Key"}}},
		"FILE_KEY": {Binding: gatewayconf.Binding{Hosts: []string{"api.test"}, Placeholder: "postern-placeholder-file-key", Headers: []string{"X-Key"}}, From: Source{File: "/srv/shop/keys/a"}},
	}
	want.DNS = gatewayconf.DNS{Upstreams: []string{"192.0.2.53:53"}, Hosts: map[string]netip.Addr{"api.test": netip.MustParseAddr("203.0.113.10")}}
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	for name, text := range map[string]string{
		"clean": sample, "CRLF": windows, "with a mark": "\ufeff" + sample, "UTF-16": wide,
		"Latin-1 comment": strings.Replace(sample, "é", "\xe9", 1), "between markers": "---\n" + sample + "---\n",
	} {
		got, err := Parse([]byte(text), "/srv/shop/postern.yaml")
		if diff := cmp.Diff(want, got, ignoringPositions); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestErrorsGiveFileLineKeyAndFix(t *testing.T) {
	rule := func(text string) string { return "egress:\n  rules:\n    - " + text }
	secret := func(text string) string { return "secrets:\n  K:\n    hosts: [a.test]\n    " + text }
	for text, want := range map[string]string{
		"egres: {}":                                     ":2: egres: unknown key: did you mean `egress`?",
		"agent:\n  colour: red":                         ":3: agent.colour: unknown key: the keys here are image, build",
		"name: a\nname: b":                              ":3: name: is already set on line 2",
		"name: My Shop":                                 ":2: name: got \"My Shop\", expected",
		"agent:\n\timage: x":                            ":3: not valid YAML: found character that cannot start any token; indent with spaces",
		"```yaml\nname: a":                              "remove the ``` lines",
		"agent:\n\u00a0\u00a0image: x":                  "retype it and its indentation",
		"name: a\n---\nname: b":                         ":3: a second document",
		"agent: {command: sleep 5}":                     ":2: agent.command: expected a list",
		"agent: {image: a, build: b}":                   "agent.build: cannot be used together with",
		"agent: {image: \"a\\nRUN x\"}":                 "agent.image:",
		"agent: {packages: [git, \"a; b\"]}":            "agent.packages[1]:",
		"agent: {packages: [git-]}":                     "agent.packages[0]:",
		"agent: {mounts: [data]}":                       "agent.mounts[0]: got \"data\", expected \"SOURCE:/TARGET\"",
		"agent: {hide: [../x]}":                         "agent.hide[0]:",
		"agent: {ports: [\"0.0.0.0:80:80\"]}":           "on 127.0.0.1 only",
		"agent: {ports: [80, \"80:81\"]}":               "agent.ports[1]:",
		"agent: {env: {A: }}":                           "agent.env.A: has no value",
		"agent: {env: {A: caf\xe9}}":                    "agent.env.A: is not valid UTF-8",
		"agent: {env: {A: !x y}}":                       "agent.env.A: starts with !",
		"agent: {env: {POSTERN_AGENT: x}}":              "Postern's own",
		"agent: {limits: {memory: 4}}":                  "agent.limits.memory: got 4B, expected from 32MiB",
		"agent: {read_only: maybe}":                     "expected true or false",
		"secrets:\n  K:":                                ":3: secrets.K.hosts: a secret goes only to the hosts bound to it",
		"secrets: {K: {hosts: [\"*.com\"]}}":            "would send the secret to anyone",
		secret("from: {env: A, file: b}"):               ":5: secrets.K.from: expected one of",
		secret("from: {env: sk-hush}"):                  "secrets.K.from.env: expected the name of a variable",
		secret("headers: [Host]"):                       "cannot carry a secret",
		secret("headers: []"):                           "names no place",
		secret("path: [/bot]"):                          "secrets.K.path[0]:",
		secret("set: {X-Key: {secret}}"):                "secrets.K.set.X-Key: expected a single value",
		secret("placeholder: a b"):                      "secrets.K.placeholder:",
		secret("\n  k: {hosts: [b.test]}"):              "is also the placeholder of K",
		secret("\nagent: {env: {K: x}}"):                "agent.env.K: is also a secret",
		"egress: {default: block}":                      "write allow, deny, ask or none",
		rule("allow: [*.a.test]"):                       ":4: not valid YAML",
		rule("allow:\n        - a.test\n        - a.*"): ":6: egress.rules[0].allow[1]:",
		rule("{allow: [a.test], deny: [b.test]}"):       "either `allow` or `deny`",
		rule("{allow: [a.test], methods: []}"):          "egress.rules[0].methods: is empty",
		rule("{allow: [a.test], paths: }"):              "egress.rules[0].paths: is empty",
		rule("{allow: [a.test], paths: [repos]}"):       "must start with a slash",
		rule("{deny: [a.test], private: true}"):         "belongs on an allow rule",
		rule("{allow: [a.test], push: {repos: []}}"):    "push.repos: is empty",
		rule("{allow: [a.test], limit: {}}"):            "caps nothing",
		"egress: {proxy: \"socks5://u:hush@a.test\"}":   "egress.proxy: expected a URL",
		"egress: {limits: {handshake: 30}}":             "expected a time such as 30s",
		"dns: {upstreams: [dns.test]}":                  "dns.upstreams[0]:",
		"dns: {hosts: {a.test: b.test}}":                "dns.hosts.a.test: got \"b.test\", expected an address",
		"network: {external: host}":                     "cannot be the outside",
		"network: {link_block: 10.0.0.0/24}":            "expected an IPv4 /16",
		"log: {level: loud}":                            "log.level:",
	} {
		_, err := Parse([]byte("version: 1\n"+text), "postern.yaml")
		if !errors.As(err, new(*Error)) || !strings.HasPrefix(err.Error(), "postern.yaml:") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
	for _, text := range []string{"", "name: a", "version: 2"} {
		if _, err := Parse([]byte(text), "postern.yaml"); err == nil || !strings.Contains(err.Error(), "postern.yaml:1: version:") {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestAliasesCannotExpandWithoutBound(t *testing.T) {
	wide := "version: 1\negress:\n  rules:\n    - &rule {allow: [" + strings.Repeat("a.test,", 2000) + "]}\n" + strings.Repeat("    - *rule\n", 2000)
	deep := "version: 1\nagent: &a {<<: [*a, *a, *a, *a]}"
	for _, text := range []string{wide, deep} {
		if _, err := Parse([]byte(text), "postern.yaml"); err == nil {
			t.Errorf("%.60q was accepted", text)
		}
	}
}

func TestLoadWithoutAFile(t *testing.T) {
	names := map[string]bool{}
	for range 2 {
		dir := filepath.Join(t.TempDir(), "My Shop")
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		t.Chdir(dir)
		cfg, err := Load("")
		if err != nil || cfg.File != "" || cfg.Agent.Workspace != dir || !strings.HasPrefix(cfg.Name, "my-shop-") {
			t.Fatalf("got %+v, %v", cfg, err)
		}
		names[cfg.Name] = true
	}
	if len(names) != 2 {
		t.Errorf("two folders share the name %v", names)
	}
	if _, err := Load("missing.yaml"); !errors.As(err, new(*Error)) {
		t.Errorf("a named file that is missing gave %v", err)
	}
	if err := os.WriteFile("postern.yml", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(""); err == nil || !strings.Contains(err.Error(), "rename it") {
		t.Errorf("postern.yml gave %v", err)
	}
}

func TestTheGatewaysPartHoldsNoSourceAndNoKey(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	der, _ := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	dir := t.TempDir()
	snapshot := func(root string) (gatewayconf.Config, error) {
		if err := os.WriteFile(filepath.Join(dir, "root"), []byte(root), 0o600); err != nil {
			t.Fatal(err)
		}
		cfg, err := Parse([]byte("version: 1\ntls: {extra_roots: [root]}\negress: {proxy: \"http://me:hush@proxy.test:3128/\"}\n"+
			"secrets: {K: {hosts: [a.test], from: {command: [echo, hush]}}}"), filepath.Join(dir, FileName))
		if err != nil {
			t.Fatal(err)
		}
		return cfg.Gateway()
	}
	for _, root := range []string{string(der), "\ufeff" + strings.ReplaceAll(certificate, "\n", "\r\n"), "-----BEGIN PRIVATE KEY-----\nhush\n-----END PRIVATE KEY-----\n" + certificate} {
		got, err := snapshot(root)
		if encoded, _ := json.Marshal(got); err != nil || got.ExtraRoots != certificate || strings.Contains(string(encoded), "hush") {
			t.Errorf("got %s, %v", encoded, err)
		}
	}
	for _, root := range []string{"text", certificate + certificate[:99]} {
		if _, err := snapshot(root); !strings.Contains(fmt.Sprint(err), ":2: tls.extra_roots[0]:") {
			t.Errorf("%.20q gave %v", root, err)
		}
	}
}
