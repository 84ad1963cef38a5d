package main

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	"github.com/postern-sandbox/postern/internal/e2e"
)

// addServices adds what package managers and API clients expect of a server.
// All of it demands the token.
func addServices(mux *http.ServeMux, token string) {
	handle := func(pattern string, serve http.HandlerFunc) { mux.Handle(pattern, demand(token, serve)) }

	files := http.StripPrefix(e2e.PrivatePath, http.FileServer(http.Dir(e2e.FilesDir)))
	handle(e2e.PrivatePath, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"unchanging"`)
		files.ServeHTTP(w, r)
	})
	handle(e2e.WhoAmIPath, serveWhoAmI)

	handle("/api/v3/{$}", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Oauth-Scopes", "repo, read:org") })
	handle("POST /api/graphql", func(w http.ResponseWriter, _ *http.Request) { serveJSON(w, `{"data":{"viewer":{"login":"tester"}}}`) })
	handle("/api/v3/user/repos", func(w http.ResponseWriter, r *http.Request) {
		if r.FormValue("page") == "2" {
			serveJSON(w, `[{"name":"second"}]`)
			return
		}
		w.Header().Set("Link", fmt.Sprintf(`<https://%s%s?page=2>; rel="next"`, r.Host, r.URL.Path))
		serveJSON(w, `[{"name":"first"}]`)
	})

	rpc := grpc.NewServer()
	grpc_health_v1.RegisterHealthServer(rpc, health.NewServer())
	reflection.RegisterV1(rpc)
	for service := range rpc.GetServiceInfo() {
		handle("/"+service+"/", rpc.ServeHTTP)
	}
}

// demand challenges a request that has token neither as its password nor after its scheme.
func demand(token string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if e2e.Credential(r.Header) != token {
			w.Header().Set("WWW-Authenticate", `Basic realm="test host"`)
			http.Error(w, "wrong token", http.StatusUnauthorized)
			return
		}
		next(w, r)
	}
}

func serveJSON(w http.ResponseWriter, text string) {
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprint(w, text)
}

func serveWhoAmI(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	var body io.Writer = w
	if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		w.Header().Set("Content-Encoding", "gzip")
		packer := gzip.NewWriter(w)
		defer func() { _ = packer.Close() }()
		body = packer
	}
	fmt.Fprintf(body, "you are %s, over %s\n", e2e.Credential(r.Header), r.Proto)
}
