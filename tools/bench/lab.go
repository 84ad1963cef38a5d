package main

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/internal/standin"
)

const (
	// apiHost has a secret, and relayHost has none.
	apiHost, relayHost = "api.bench.test", "relay.bench.test"
	bulkSize           = 256 << 20
)

// lab holds the servers.
type lab struct {
	ctx         context.Context
	dir, binary string
	// key is the real one, which the origin demands.
	key             string
	roots           *x509.CertPool
	origin, streams int // ports
	running         []*exec.Cmd

	direct, nginx, postern                   contender
	nginxRelay, posternRelay                 contender
	streamDirect, streamNginx, streamPostern contender
	// variants are Postern with more of one thing.
	variants []contender
}

func freePorts(n int) (ports []int, _ error) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer func() { _ = l.Close() }()
		ports = append(ports, l.Addr().(*net.TCPAddr).Port)
	}
	return ports, nil
}

func newLab(ctx context.Context, binary string) (l *lab, err error) {
	l = &lab{ctx: ctx, key: newKey(), roots: x509.NewCertPool()}
	if l.binary, err = filepath.Abs(binary); err != nil {
		return l, err
	}
	if l.dir, err = os.MkdirTemp("", "bench"); err != nil {
		return l, err
	}
	identity, err := standin.NewIdentity(apiHost, relayHost)
	ports, other := freePorts(5)
	if err != nil || other != nil {
		return l, errors.Join(err, other)
	}
	l.origin, l.streams = ports[0], ports[1]
	l.roots.AppendCertsFromPEM(identity.Root)
	bulk := make([]byte, bulkSize)
	_, _ = rand.Read(bulk) // it never fails
	for name, content := range map[string][]byte{"root.pem": identity.Root, "cert.pem": identity.Certificate, "key.pem": identity.Key, "bulk": bulk} {
		err = errors.Join(err, os.WriteFile(filepath.Join(l.dir, name), content, 0o600))
	}
	if err := errors.Join(err, l.serveStreams(identity)); err != nil {
		return l, err
	}
	if _, err := l.startNginx("origin", "1", fmt.Sprintf(originConfig, l.origin, l.key, strings.Repeat("0123456789abcdef", 64)), l.origin); err != nil {
		return l, err
	}
	pid, err := l.startNginx("proxy", "0", fmt.Sprintf(proxyConfig, l.origin, l.streams, l.key, ports[2], ports[3], ports[4]), ports[2])
	if err != nil {
		return l, err
	}
	plain := func(name, host string, port, pid int) contender {
		return contender{name: name, port: port, host: host, key: l.key, pid: pid, roots: l.roots}
	}
	l.direct, l.nginx, l.nginxRelay = plain("direct", apiHost, l.origin, 0), plain("nginx", apiHost, ports[2], pid), plain("nginx", relayHost, ports[4], pid)
	l.streamDirect, l.streamNginx = plain("direct", apiHost, l.streams, 0), plain("nginx", apiHost, ports[3], pid)
	if l.postern, err = l.startPostern("Postern", usual); err != nil {
		return l, err
	}
	l.posternRelay, l.streamPostern = l.postern, l.postern
	l.posternRelay.host, l.posternRelay.key, l.streamPostern.tunnel = relayHost, l.key, l.streams
	for _, variant := range []struct {
		name string
		size configSize
	}{
		{"10,000 rules", configSize{rules: 10_000, secrets: 1}},
		{"100 path rules", configSize{rules: 10, secrets: 1, pathRules: 100}},
		{"1,000 path rules", configSize{rules: 10, secrets: 1, pathRules: 1000}},
		{"100 secrets", configSize{rules: 10, secrets: 100}},
		{"20 secrets of 30 kB", configSize{rules: 10, secrets: 20, secretSize: 30_000}},
	} {
		c, err := l.startPostern(variant.name, variant.size)
		if err != nil {
			return l, err
		}
		l.variants = append(l.variants, c)
	}
	return l, nil
}

// configSize says how much a configuration has. The path rules are all for apiHost, and
// secretSize is the least that each secret but the first has.
type configSize struct{ rules, pathRules, secrets, secretSize int }

var usual = configSize{rules: 10, secrets: 1}

func newKey() string { return "sk-" + rand.Text() + strings.ToLower(rand.Text()) }

const (
	serverTLS    = "ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256; keepalive_requests 100000000;"
	tempPaths    = "client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;"
	originConfig = `http { ` + serverTLS + tempPaths + ` access_log off; output_buffers 1 256k;
		server { listen 127.0.0.1:%d ssl http2; root .;
			if ($http_authorization != "Bearer %s") { return 401; }
			location /small { return 200 "%s"; } } }`
	proxyConfig = `http { ` + serverTLS + tempPaths + ` access_log access.log;
		upstream origin { server 127.0.0.1:%[1]d; keepalive 64; keepalive_requests 100000000; }
		proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Authorization "Bearer %[3]s"; proxy_max_temp_file_size 0;
		proxy_buffer_size 32k; proxy_buffers 8 32k;
		proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_trusted_certificate root.pem; proxy_ssl_name ` + apiHost + `;
		server { listen 127.0.0.1:%[4]d ssl http2; location / { proxy_pass https://origin; } }
		server { listen 127.0.0.1:%[5]d ssl; location / { proxy_pass https://127.0.0.1:%[2]d; proxy_buffering off; } } }
		stream { server { listen 127.0.0.1:%[6]d; ssl_preread on; proxy_pass 127.0.0.1:%[1]d; } }`
)

func (l *lab) startNginx(name, cpu, config string, port int) (pid int, _ error) {
	config = "load_module " + filepath.Join(*nginx, "usr/lib/nginx/modules/ngx_stream_module.so") + "; daemon off; master_process off; pid " + name + ".pid;" +
		"events { worker_connections 4096; }\n" + config
	if err := os.WriteFile(filepath.Join(l.dir, name+".conf"), []byte(config), 0o600); err != nil {
		return 0, err
	}
	return l.start(cpu, port, nil, filepath.Join(*nginx, "usr/sbin/nginx"), "-p", l.dir, "-e", "stderr", "-c", name+".conf")
}

func (l *lab) startPostern(name string, size configSize) (c contender, _ error) {
	ports, err := freePorts(1)
	if err != nil {
		return c, err
	}
	var config strings.Builder
	fmt.Fprintf(&config, "version: 1\ntls: {extra_roots: [root.pem]}\ndns: {upstreams: ['127.0.0.1:9'], hosts: {%s: 127.0.0.1, %s: 127.0.0.1}}\n"+
		"egress:\n default: deny\n rules:\n", apiHost, relayHost)
	for i := range size.pathRules {
		fmt.Fprintf(&config, " - {deny: [%s], paths: ['/repos/*/r%d/**']}\n", apiHost, i)
	}
	for i := range size.rules - 1 {
		fmt.Fprintf(&config, " - allow: ['%shost%d.test']\n", []string{"", "*."}[i%2], i)
	}
	fmt.Fprintf(&config, " - {allow: ['*.bench.test:*'], private: true}\nsecrets:\n KEY: {hosts: ['%s:*']}\n", apiHost)
	env := []string{"KEY=" + l.key, "XDG_STATE_HOME=" + l.dir, "XDG_CONFIG_HOME=" + l.dir}
	for i := range size.secrets - 1 {
		fmt.Fprintf(&config, " KEY%d: {hosts: [service%[1]d.test]}\n", i)
		value := newKey()
		for len(value) < size.secretSize {
			value += rand.Text()
		}
		env = append(env, fmt.Sprintf("KEY%d=%s", i, value))
	}
	state := filepath.Join(l.dir, fmt.Sprint(ports[0]))
	if err := os.WriteFile(state+".yaml", []byte(config.String()), 0o600); err != nil {
		return c, err
	}
	c = contender{name: name, port: ports[0], tunnel: l.origin, host: apiHost, key: "postern-placeholder-key", roots: l.roots}
	if c.pid, err = l.start("0", c.port, env, l.binary, "-c", state+".yaml", "proxy", "--listen", c.address(), "--state", state); err != nil {
		return c, err
	}
	return c, await(func() error {
		authority, err := os.ReadFile(filepath.Join(state, "ca.crt"))
		l.roots.AppendCertsFromPEM(authority)
		return err
	})
}

// start returns once the program listens on port. Its standard output is discarded.
func (l *lab) start(cpu string, port int, env []string, args ...string) (pid int, _ error) {
	cmd := exec.CommandContext(l.ctx, "taskset", append([]string{"-c", cpu}, args...)...)
	cmd.Dir, cmd.Env, cmd.Stderr = l.dir, append(cmd.Environ(), env...), os.Stderr
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	l.running = append(l.running, cmd)
	return cmd.Process.Pid, await(func() error {
		conn, err := net.Dial("tcp", contender{port: port}.address())
		if err != nil {
			return fmt.Errorf("%s does not listen: %w", args[0], err)
		}
		return conn.Close()
	})
}

func await(try func() error) (err error) {
	for range 200 {
		if err = try(); err == nil {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	return err
}

// serveStreams is the origin of events: one at once, and with /ticks then one each 2 ms, which holds its own time.
func (l *lab) serveStreams(identity standin.Identity) error {
	certificate, err := tls.X509KeyPair(identity.Certificate, identity.Key)
	if err != nil {
		return err
	}
	listener, err := tls.Listen("tcp", contender{port: l.streams}.address(), &tls.Config{Certificates: []tls.Certificate{certificate}})
	if err != nil {
		return err
	}
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { // until the process ends
			w.Header().Set("Content-Type", "text/event-stream")
			for r.Context().Err() == nil {
				fmt.Fprintf(w, "data: %d\n\n", time.Now().UnixNano())
				_ = http.NewResponseController(w).Flush()
				if r.URL.Path != "/ticks" {
					<-r.Context().Done()
				}
				time.Sleep(2 * time.Millisecond)
			}
		}))
	}()
	return nil
}

func (l *lab) close() {
	for _, cmd := range l.running {
		_ = cmd.Process.Signal(syscall.SIGKILL)
		_ = cmd.Wait()
	}
	_ = os.RemoveAll(l.dir)
}
