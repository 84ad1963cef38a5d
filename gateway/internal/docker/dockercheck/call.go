// Package dockercheck judges a call of the Docker Engine API and builds a new one
// from what it understood. No byte that the agent wrote reaches the daemon's router
// or JSON decoder, so the two cannot read a call differently.
package dockercheck

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// The API versions 1.N that are served. Before the oldest, a start could carry a
// HostConfig. The newest is that of the types which the checks cover.
const OldestMinor, NewestMinor = 24, 57

// MaxBody bounds a JSON body.
const MaxBody = 2 << 20

// Call is what the daemon may be asked.
type Call struct {
	Method string
	// Minor is the N of /v1.N, or 0 if the client named no version.
	Minor int
	// Path has no version, and Name is the object in it.
	Path, Name string
	Query      url.Values
	Header     http.Header
	// JSON is the body, unless Traits has Upload or the call has none.
	JSON   []byte
	Traits Traits
	// Upgrade is the protocol to ask the daemon for, if the call ends in a raw stream.
	Upgrade string
	// Binds must be pinned first.
	Binds []contract.Bind
}

// Fault says why a call is not made.
type Fault struct {
	Status  int
	Message string
}

func (f *Fault) Error() string { return f.Message }

func refused(what string, why error) error {
	return &Fault{http.StatusForbidden, fmt.Sprintf("Postern refuses %s: %v", what, why)}
}

func malformed(what string, why error) error {
	return &Fault{http.StatusBadRequest, fmt.Sprintf("Postern cannot read %s: %v", what, why)}
}

// judge holds what the checks on one call share.
type judge struct {
	*Call
	reserved []netip.Prefix
}

// Check reads r's body only if it is JSON. reserved holds the addresses that no
// network may take. An error is a *Fault.
func Check(r *http.Request, reserved []netip.Prefix) (*Call, error) {
	j := &judge{Call: &Call{Method: r.Method, Header: http.Header{}}, reserved: reserved}
	if err := j.readTarget(r); err != nil {
		return nil, err
	}
	found, err := j.findRoute()
	if err != nil {
		return nil, err
	}
	j.Traits, j.Upgrade = found.traits, found.upgrade
	if err := j.readQuery(r.URL.RawQuery, found); err != nil {
		return nil, err
	}
	for _, name := range found.headers {
		if values := r.Header.Values(name); len(values) > 0 {
			j.Header[name] = values
		}
	}
	j.Header.Set("User-Agent", r.UserAgent()) // the daemon passes it to registries
	if accepted := r.Header.Values("Accept"); len(accepted) > 0 {
		j.Header["Accept"] = accepted // picks among framings of a JSON stream
	}
	// The type is never the client's: the fields of a form would override the query.
	switch {
	case j.Traits&Upload != 0:
		j.Header.Set("Content-Type", "application/x-tar")
	case found.body != nil:
		j.Header.Set("Content-Type", "application/json")
		text, err := readBody(r)
		if err == nil {
			j.JSON, err = found.body.rebuild(j, text)
		}
		if err != nil {
			return nil, err
		}
	}
	return j.Call, nil
}

var (
	anyVersion  = regexp.MustCompile(`^/v[0-9.]+(/|$)`)
	version1    = regexp.MustCompile(`^/v1\.([1-9]\d?)/`)
	uncleanPath = regexp.MustCompile(`//|/\.\.?(/|$)|[\x00-\x1f\x7f]`)
)

func (j *judge) readTarget(r *http.Request) error {
	j.Path = r.URL.Path
	sent, _, _ := strings.Cut(r.RequestURI, "?")
	if !strings.HasPrefix(sent, "/") || uncleanPath.MatchString(j.Path) || strings.Count(sent, "/") != strings.Count(j.Path, "/") {
		return malformed("the path", errors.New("write it with no host, dot segment, control character, or doubled or encoded slash"))
	}
	prefix := anyVersion.FindString(j.Path)
	if prefix == "" {
		return nil
	}
	if match := version1.FindStringSubmatch(j.Path); match != nil {
		j.Minor, _ = strconv.Atoi(match[1])
	}
	if j.Minor < OldestMinor || j.Minor > NewestMinor {
		return &Fault{http.StatusBadRequest, fmt.Sprintf("Postern serves the API versions 1.%d to 1.%d, and not %s: unset DOCKER_API_VERSION",
			OldestMinor, NewestMinor, refusal.Excerpt(strings.Trim(prefix, "/v")))}
	}
	j.Path = j.Path[len(prefix)-1:]
	return nil
}

func readBody(r *http.Request) ([]byte, error) {
	if coding := r.Header.Get("Content-Encoding"); coding != "" && coding != "identity" {
		return nil, malformed("the body", errors.New("send JSON with no Content-Encoding"))
	}
	text, err := io.ReadAll(io.LimitReader(r.Body, MaxBody+1))
	if err != nil {
		return nil, malformed("the body", err)
	}
	if len(text) > MaxBody {
		return nil, &Fault{http.StatusRequestEntityTooLarge, fmt.Sprintf("Postern refuses a JSON body of more than %d MiB: pass large values in a file", MaxBody>>20)}
	}
	return text, nil
}
