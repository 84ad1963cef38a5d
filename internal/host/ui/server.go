// Package ui serves the operator's page. Whoever has its token can change a sandbox's rules.
package ui

import (
	"context"
	"crypto/subtle"
	"embed"
	"encoding/json"
	"io"
	"io/fs"
	"net/http"
	"strings"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/record"
)

//go:embed page
var files embed.FS

// contentPolicy lets the page run its own scripts, and lets no text become markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Ruling is what `allow` or `deny` is told.
type Ruling struct {
	Allow bool `json:"allow"`
	// About holds targets and the IDs of questions.
	About []string `json:"about"`
	// With neither of these two, it is for good.
	Once         bool `json:"once"`
	UntilRestart bool `json:"until_restart"`
	Private      bool `json:"private"`
}

// Server is the page of one sandbox.
type Server struct {
	Name string
	// Host is the loopback address and port that it listens on.
	Host, Token string
	Gateway     control.Operator
	Record      record.Source
	Rule        func(context.Context, Ruling) error
}

// URL holds the token in its fragment, which a browser sends nowhere. A cookie would go
// to every port of localhost, and so to the agent's.
func (s *Server) URL() string { return "http://" + s.Host + "/#" + s.Token }

// Handler serves the page's own files to anyone on this machine, and all else for the token.
func (s *Server) Handler() http.Handler {
	api := http.NewServeMux()
	api.HandleFunc("GET /api/events", s.events)
	api.HandleFunc("GET /api/state", s.state)
	api.HandleFunc("POST /api/pause", command(s.Gateway.Pause))
	api.HandleFunc("POST /api/rule", command(s.Rule))
	page, _ := fs.Sub(files, "page") // it is embedded
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": contentPolicy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer",
			"Cache-Control": "no-store", "Cross-Origin-Resource-Policy": "same-origin", "Cross-Origin-Opener-Policy": "same-origin",
		} {
			w.Header().Set(name, value)
		}
		origin := r.Header.Get("Origin")
		switch {
		case r.Host != s.Host && r.Host != strings.Replace(s.Host, "127.0.0.1", "localhost", 1):
			http.Error(w, "this page is only at "+s.Host, http.StatusMisdirectedRequest)
		case origin != "" && origin != "http://"+r.Host:
			http.Error(w, "another site may not call this page", http.StatusForbidden)
		case !strings.HasPrefix(r.URL.Path, "/api/"):
			http.FileServerFS(page).ServeHTTP(w, r)
		case subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+s.Token)) != 1:
			http.Error(w, "open the whole address that `postern ui` printed", http.StatusUnauthorized)
		default:
			api.ServeHTTP(w, r)
		}
	})
}

func command[T any](do func(context.Context, T) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var argument T
		if err := json.NewDecoder(io.LimitReader(r.Body, 64<<10)).Decode(&argument); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
		} else if err := do(context.WithoutCancel(r.Context()), argument); err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	}
}

func (s *Server) state(w http.ResponseWriter, r *http.Request) {
	answer := struct {
		control.State
		Name string `json:"name"`
		// Down says why the gateway does not answer.
		Down string `json:"down,omitempty"`
	}{Name: s.Name}
	var err error
	if answer.State, err = s.Gateway.State(r.Context()); err != nil {
		answer.Down = err.Error()
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(answer) // the browser has left
}

// events streams the record's lines after the position in the parameter `from`.
func (s *Server) events(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	out := flushing{w}
	_, _ = out.Write(nil)
	// After a failure the page asks again, and its state says what is wrong.
	_ = s.Record.Lines(r.Context(), record.Query{From: r.FormValue("from"), Follow: true}, func(line []byte) error {
		_, err := out.Write(line)
		return err
	})
}

type flushing struct{ w http.ResponseWriter }

func (f flushing) Write(p []byte) (int, error) {
	n, err := f.w.Write(p)
	if err == nil {
		err = http.NewResponseController(f.w).Flush()
	}
	return n, err
}
