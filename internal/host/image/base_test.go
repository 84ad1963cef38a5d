package image

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// The engine here is a mock, since a real one has a registry or lacks one for good.
// Only a script for `docker pull` is on the PATH, so the host has no apt.
func TestBaseChoosesBetweenRegistryAndHost(t *testing.T) {
	const works, fails, fallback = ": >pulled", "echo no such host >&2; exit 1", "base: postern-cache:debian-"
	for _, test := range []struct {
		name, pull, noRegistry string
		pulled                 bool
		fallbackAge            time.Duration // 0 if there is no base from the host's packages
		registry               int           // the status of a probe; 0 if none is due
		want                   []string
	}{
		{name: "on the engine", pulled: true, pull: fails, want: []string{"base: " + DefaultBase}},
		{name: "registry", pull: works, want: []string{"Pulling", "base: " + DefaultBase}},
		{name: "no registry", pull: fails, want: []string{"No registry supplies", "no such host", "docker load", "lacks apt-get"}},
		{name: "told not to pull", pull: works, noRegistry: "1", want: []string{NoRegistryVar, "lacks apt-get"}},
		{name: "tried a moment ago", pull: works, fallbackAge: time.Minute, want: []string{fallback}},
		{name: "the registry is back", pull: works, fallbackAge: time.Hour, registry: 200, want: []string{"base: " + DefaultBase}},
		{name: "it wants credentials", pull: works, fallbackAge: time.Hour, registry: 401, want: []string{"base: " + DefaultBase}},
		{name: "it is still away", pull: works, fallbackAge: time.Hour, registry: 500, want: []string{fallback}},
		{name: "told not to try again", pull: works, noRegistry: "1", fallbackAge: time.Hour, want: []string{fallback}},
	} {
		t.Run(test.name, func(t *testing.T) {
			files := map[string]string{"docker": "#!/bin/sh\n" + test.pull}
			if test.pulled {
				files["pulled"] = ""
			}
			var probed, touched atomic.Bool
			docker := mockEngine(t, files, test.noRegistry, func(w http.ResponseWriter, r *http.Request) {
				_, notPulled := os.Stat("pulled")
				switch path := r.URL.Path; {
				case strings.Contains(path, "/distribution/"):
					probed.Store(true)
					w.WriteHeader(cmp.Or(test.registry, http.StatusOK))
				case strings.HasSuffix(path, "/tag"):
					touched.Store(true)
				case strings.Contains(path, DefaultBase) && notPulled != nil, strings.Contains(path, cacheRepository) && test.fallbackAge == 0:
					w.WriteHeader(http.StatusNotFound)
				}
				fmt.Fprintf(w, `{"Id": "sha256:1", "Metadata": {"LastTagTime": %q}}`, time.Now().Add(-test.fallbackAge).Format(time.RFC3339))
			})
			var said string
			builder := Builder{Engine: docker, Progress: func(message string) { said += message + "\n" }}
			if base, err := builder.Base(t.Context()); err != nil {
				said += err.Error()
			} else {
				said += "base: " + base
			}
			requireContains(t, said, test.want...)
			if due := test.registry != 0; probed.Load() != due || touched.Load() != due {
				t.Errorf("asked the registry: %v, noted the time: %v; want %v", probed.Load(), touched.Load(), due)
			}
		})
	}
}

func TestAnOldEngineGivesWayAsSoonAsTheImageCanBeHad(t *testing.T) {
	const works, fails = ": >pulled", "exit 1"
	for _, test := range []struct {
		name, pull, noRegistry, base string
		hasImage, isFirst, wantOld   bool
		registry                     int
	}{
		{name: "loaded by hand", hasImage: true, pull: fails, registry: 500},
		{name: "the registry is back", pull: works, registry: 200},
		{name: "it is still away", pull: works, registry: 500, wantOld: true},
		{name: "it refuses the pull", pull: fails, registry: 200, wantOld: true},
		{name: "it is slow, and has supplied the base", pull: works, base: DefaultBase, isFirst: true, registry: 500},
		{name: "it has gone since", pull: works, base: DefaultBase, registry: 500, wantOld: true},
		{name: "told not to pull", pull: works, noRegistry: "1", registry: 200, wantOld: true},
	} {
		t.Run(test.name, func(t *testing.T) {
			spec := Spec{Name: "shop", Sidecar: "dind", Image: "current", Substitute: []string{"old"}}
			docker := mockEngine(t, map[string]string{"docker": "#!/bin/sh\n" + test.pull}, test.noRegistry, func(w http.ResponseWriter, r *http.Request) {
				_, notPulled := os.Stat("pulled")
				switch path := r.URL.Path; {
				case strings.Contains(path, "/distribution/"):
					w.WriteHeader(test.registry)
				case strings.Contains(path, "current") && notPulled != nil && !test.hasImage, strings.Contains(path, "sidecar") && test.isFirst:
					w.WriteHeader(http.StatusNotFound)
				}
				fmt.Fprint(w, `{"Id": "sha256:1"}`)
			})
			j := &job{Builder: &Builder{Engine: docker}, base: image{ref: test.base}}
			if got := j.orSubstitute(t.Context(), spec); (got.Image == "") != test.wantOld || (len(got.Packages) > 0) != test.wantOld {
				t.Errorf("got %+v", got)
			}
		})
	}
}

// mockEngine moves to a new folder with these files, which are all that is on the PATH.
func mockEngine(t *testing.T, files map[string]string, noRegistry string, api http.HandlerFunc) *engine.Engine {
	dir := folder(t, files)
	t.Chdir(dir)
	server := httptest.NewServer(api)
	t.Cleanup(server.Close)
	for name, value := range map[string]string{
		"PATH": dir, "HOME": dir, "XDG_CACHE_HOME": dir, NoRegistryVar: noRegistry,
		"DOCKER_HOST": "tcp://" + server.Listener.Addr().String(), "DOCKER_CONTEXT": "",
	} {
		t.Setenv(name, value)
	}
	docker, err := engine.New()
	if err != nil {
		t.Fatal(err)
	}
	return docker
}

func requireContains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%.4000s", part, text)
		}
	}
}
