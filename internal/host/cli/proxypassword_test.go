package cli

import (
	"os"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/sandbox/sandboxtest"
)

func TestTheProxysPasswordIsKeptAsASecretIs(t *testing.T) {
	const password = "hunter2-hunter2"
	configure := func(t *testing.T, proxy string) {
		enterProject(t)
		write(t, "postern.yaml", "version: 1\negress:\n  proxy: "+proxy+"\n")
	}
	t.Run("in the URL", func(t *testing.T) {
		configure(t, "http://me:"+password+"@proxy.example:3128")
		got := postern(t, "", "render").want(t, 0, "Warning: postern.yaml:3: egress.proxy: the URL holds a password",
			"POSTERN_SECRET_POSTERN_PROXY_PASSWORD: ${POSTERN_PROXY_PASSWORD")
		if strings.Contains(got.Stdout+got.Stderr, password) {
			t.Errorf("the password was shown: %+v", got)
		}
	})
	t.Run("in a file", func(t *testing.T) {
		configure(t, "{url: 'http://proxy.example', username: me, password: {file: proxy.txt}}\nagent: {share: true}")
		write(t, "proxy.txt", password)
		postern(t, "", "render").want(t, 2, "would give the agent the value of POSTERN_PROXY_PASSWORD")
	})
	t.Run("in a variable", func(t *testing.T) {
		configure(t, "{url: 'http://proxy.example', username: me, password: {env: CORP_PASSWORD}}\nagent: {share: true}")
		t.Setenv("CORP_PASSWORD", password)
		t.Setenv("POSTERN_PROXY_PASSWORD", password)
		t.Setenv("OTHER", "passed")
		sandboxtest.Start(t)
		check(t, os.WriteFile(os.Getenv(engine.ComposeVar), []byte("#!/bin/sh\necho \"Compose sees <$CORP_PASSWORD$POSTERN_PROXY_PASSWORD$OTHER>\" >&2; exit 1\n"), 0o755))
		postern(t, "", "up", "--yes").want(t, 1, "Compose sees <passed>")
	})
}
