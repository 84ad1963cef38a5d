package main

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"

	"github.com/postern-sandbox/postern/internal/e2e"
)

var operationName = regexp.MustCompile(`(?:query|mutation) (\w+)`)

// serveCanned answers from e2e.CannedDir, and leaves to next what is not there.
func serveCanned(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		path := filepath.Join(e2e.FilesDir, e2e.CannedDir, r.Host, r.URL.Path)
		if info, err := os.Stat(path); err != nil {
			next(w, r)
			return
		} else if info.IsDir() {
			var graphQL struct{ Query string }
			_ = json.NewDecoder(r.Body).Decode(&graphQL) // most are something else
			name := "index"
			if match := operationName.FindStringSubmatch(graphQL.Query); match != nil {
				name = match[1]
			}
			path = filepath.Join(path, name)
		}
		_, _ = io.Copy(io.Discard, r.Body) // a client may not listen until it has sent all
		http.ServeFile(w, r, path)
	}
}
