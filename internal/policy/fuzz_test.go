package policy

import (
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/pattern"
)

// FuzzPath checks that no path is allowed which an ordinary server would take for a denied one.
func FuzzPath(f *testing.F) {
	p := compile(f, "egress: {rules: [{deny: [a.test], paths: ['/admin/**']}, {ask: [a.test], paths: ['/keys/**']}]}")
	for _, seed := range []string{"x/../admin", "%61dmin/a", "/admin;a/", "x/%2e%2e/keys/", "x%2f..%2fadmin", "public"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		raw = "/" + raw
		decoded, err := url.PathUnescape(raw)
		allowed := p.Request(Request{Destination: Destination{pattern.Host{Name: "a.test"}, 443}, Method: "GET", Target: raw}).Refusal == nil
		if !allowed || err != nil || strings.ContainsAny(raw, "?#") {
			return
		}
		resolved, _ := url.PathUnescape(path.Clean(raw))
		for _, reading := range []string{decoded, path.Clean(decoded), resolved} {
			if first := strings.Split(reading, "/")[1]; first == "admin" || first == "keys" {
				t.Errorf("%q is allowed, and a server may read %q", raw, reading)
			}
		}
	})
}
