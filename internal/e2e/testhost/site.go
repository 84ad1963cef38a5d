package main

import (
	"fmt"
	"net/http"
	"net/http/cgi"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path"
	"time"

	"github.com/postern-sandbox/postern/internal/e2e"
	"github.com/postern-sandbox/postern/internal/e2e/mock"
)

// newSite returns what is served under every name, with and without TLS.
func newSite() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/", serveCanned(func(w http.ResponseWriter, r *http.Request) { fmt.Fprintln(w, "hello from", r.Host) }))
	mux.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Echo", r.Header.Get("Authorization"))
		_ = r.Header.Write(w) // the client has left
	})
	mux.Handle(e2e.FilesDir, http.StripPrefix(e2e.FilesDir, http.FileServer(http.Dir(e2e.FilesDir))))
	mux.Handle("/v2/", httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: e2e.RegistryAddr}))
	token := os.Getenv(e2e.GitTokenVar)
	mux.Handle(e2e.GitPath+"/", newGit(token))
	addLFS(mux, token)
	addServices(mux, token)
	for _, route := range mock.ModelRoutes {
		mux.Handle(route, mock.Models{Key: token})
	}
	authority, aws := mock.NewAuthority(time.Now), &mock.AWS{Secret: token}
	for host, service := range map[string]http.Handler{
		mock.AuthHost: authority, mock.MCPHost: mock.NewMCP(authority), "api.telegram.org": &mock.Bot{Token: e2e.BotID + token},
		"shop.s3.eu-west-1.amazonaws.com": aws, "sts.eu-west-1.amazonaws.com": aws,
	} {
		mux.Handle(host+"/", service)
	}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		record(e2e.Record{
			Kind: e2e.HTTP, From: sender(r.RemoteAddr), Host: r.Host, Data: r.RequestURI,
			Method: r.Method, Proto: r.Proto, TLS: r.TLS != nil, Header: r.Header,
		})
		mux.ServeHTTP(w, r)
	})
}

// newGit serves a new repository to those who have token.
func newGit(token string) http.Handler {
	root := must(os.MkdirTemp("", "git-"))
	must(exec.Command("git", "init", "--bare", "--initial-branch=main", path.Join(root, e2e.GitPath)).Output())
	backend := &cgi.Handler{
		Path: must(exec.LookPath("git")), Args: []string{"-c", "core.compression=0", "-c", "receive.advertisePushOptions=true", "http-backend"},
		Env: []string{"GIT_PROJECT_ROOT=" + root, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=tester"},
	}
	return demand(token, func(w http.ResponseWriter, r *http.Request) {
		r.TransferEncoding = nil // package cgi refuses chunks, though git reads a body to its end
		backend.ServeHTTP(w, r)
	})
}
