package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path"

	"github.com/postern-sandbox/postern/internal/e2e"
)

// lfsObject is an entry of a request to Git LFS's batch API, and of its answer.
type lfsObject struct {
	OID     string               `json:"oid"`
	Size    int64                `json:"size"`
	Actions map[string]lfsAction `json:"actions,omitempty"`
}

type lfsAction struct {
	Href string `json:"href"`
}

// addLFS has the repository ask for every large file, and refuse one that does not match its ID.
func addLFS(mux *http.ServeMux, token string) {
	mux.Handle("POST "+e2e.GitPath+"/info/lfs/objects/batch", demand(token, func(w http.ResponseWriter, r *http.Request) {
		var batch struct {
			Objects []lfsObject `json:"objects"`
		}
		_ = json.NewDecoder(r.Body).Decode(&batch) // then nothing is asked for
		for i, object := range batch.Objects {
			batch.Objects[i].Actions = map[string]lfsAction{"upload": {"https://" + r.Host + e2e.GitPath + "/large/" + object.OID}}
		}
		w.Header().Set("Content-Type", "application/vnd.git-lfs+json")
		_ = json.NewEncoder(w).Encode(batch) // the client has left
	}))
	mux.Handle("PUT "+e2e.GitPath+"/large/", demand(token, func(w http.ResponseWriter, r *http.Request) {
		sum := sha256.New()
		if _, err := io.Copy(sum, r.Body); err != nil || fmt.Sprintf("%x", sum.Sum(nil)) != path.Base(r.URL.Path) {
			w.WriteHeader(http.StatusUnprocessableEntity)
		}
	}))
}
