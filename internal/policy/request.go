package policy

import (
	"iter"
	"net/http"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Request is an HTTP request as the agent sent it.
type Request struct {
	Destination
	Method string
	// Target is the raw path and query.
	Target string
	// Header yields each field's name and value. It may be nil.
	Header iter.Seq2[string, string]
	// BodyMethods are the values of the _method field in the body.
	BodyMethods []string
}

// maxOverrides bounds the methods and paths that one request can ask to be judged by.
const maxOverrides = 8

func (r Request) path() string { return cutAtAny(r.Target, "?") }

// headers returns the values of the named headers, which frameworks also take
// with _ for -.
func (r Request) headers(names ...string) []string {
	if r.Header == nil {
		return nil
	}
	var values []string
	for key, value := range r.Header {
		key = strings.ReplaceAll(key, "_", "-")
		if slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, key) }) {
			values = append(values, value)
		}
	}
	return values
}

// methods returns each method that a server may act on.
func (r Request) methods() []string {
	_, query, _ := strings.Cut(r.Target, "?")
	methods := []string{strings.ToUpper(r.Method)}
	for _, list := range slices.Concat(r.headers("X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override"),
		FormValues(query, "_method"), r.BodyMethods) {
		for method := range strings.SplitSeq(list, ",") {
			method = strings.TrimSpace(method)
			if method != "" && len(methods) <= maxOverrides {
				methods = appendNew(methods, strings.ToUpper(method))
			}
		}
	}
	return methods
}

var pathOverrides = []string{"X-Original-URL", "X-Rewrite-URL"}

// paths returns each path that a server may act on.
func (r Request) paths() []readings {
	paths := []readings{readPath(r.path())}
	for _, target := range r.headers(pathOverrides...) {
		if len(paths) <= maxOverrides {
			paths = append(paths, readPath(cutAtAny(target, "?")))
		}
	}
	return paths
}

func (p *Policy) request(req Request) Decision {
	decision := p.judge(req.Destination, func(entries []entry, fallback *refusal.Refusal) Decision {
		if connection := connect(req.Destination, entries, fallback); connection.Refusal != nil || !connection.Intercepts() {
			return connection
		}
		return requestJudge{req: req, entries: entries, open: fallback == nil}.decide()
	})
	if decision.Refusal != nil { // if the whole host is refused, give that reason
		if connection := p.connect(req.Destination); connection.Refusal != nil {
			return connection
		}
	}
	return decision
}

// requestJudge decides a request on a host with rules about requests.
type requestJudge struct {
	req     Request
	entries []entry
	open    bool // whether the default allows
}

func (j requestJudge) decide() Decision {
	methods, paths := j.req.methods(), j.req.paths()
	if len(methods) > maxOverrides || len(paths) > maxOverrides {
		return Refused(&refusal.Refusal{
			Code: refusal.RequestNotAllowed, Rule: j.entries[0].name,
			Message:     "the request names too many overriding methods or paths to be judged",
			Remediation: "Send it with one method and one path",
		})
	}
	d := Decision{Action: Intercept}
	last := 0 // the latest entry that any spelling of the request falls to
	for _, method := range methods {
		for _, path := range paths {
			at := j.decisive(method, path)
			if !j.allows(at) {
				r := requestRefused(j.req, method, j.ruleName(at))
				if at < len(j.entries) {
					r = j.entries[at].explain(r, j.req.Destination)
				}
				return Refused(r)
			}
			if d.Rule == "" {
				d.Rule = j.ruleName(at)
			}
			last = max(last, at, j.latest(method, path))
		}
	}
	byMethod, pushSeen := false, false
	for i, e := range j.entries {
		byMethod = byMethod || len(e.methods) > 0
		d.private = d.private || e.private && e.matches(methods[0], paths[0].all[0])
		if i > last || !e.limited() || !e.touches(paths) {
			continue
		}
		if e.quota != nil && slices.ContainsFunc(methods, e.matchesMethod) {
			d.Obligations = appendNew(d.Obligations, Obligation(e.quota))
		}
		if e.push != nil && !pushSeen {
			pushSeen = true
			if limit, isPush := j.pushLimit(j.entries[i:], paths); isPush {
				d.Obligations = append(d.Obligations, limit)
			}
		}
		d.Obligations = appendNew(d.Obligations, e.content...)
	}
	if methods[0] == http.MethodPost && (byMethod || slices.ContainsFunc(d.Obligations, hasPlaceBeyondPost)) {
		d.Obligations = append(d.Obligations, MethodOverride{})
	}
	return d
}

// decisive returns the index of the entry that decides, or len(entries) for the default.
func (j requestJudge) decisive(method string, path readings) int {
	meant := path.all[0]
	at := j.first(method, meant)
	if !j.allows(at) && path.scoped != nil && j.deniesAlike(at, method, path.scoped) {
		meant = path.scoped
		at = j.first(method, meant)
	}
	if !j.allows(at) {
		return at
	}
	// Refuse if another reading of the path meets a deny that this reading avoids. A
	// reading that only falls through to a catch-all deny counts just when the path has
	// dot segments; otherwise a GitLab project's %2F could never match a *.
	for _, other := range path.all {
		if otherAt := j.first(method, other); !j.allows(otherAt) && (path.climbs || !j.deniesAlike(otherAt, method, meant)) {
			return otherAt
		}
	}
	return at
}

// latest returns the index of the last rule that allows some reading of the path. Its limits
// hold too, or /upload/../send would pass with those of /upload/**.
func (j requestJudge) latest(method string, path readings) (latest int) {
	for _, other := range path.all[1:] {
		if at := j.first(method, other); at < len(j.entries) && j.allows(at) {
			latest = max(latest, at)
		}
	}
	return latest
}

// deniesAlike reports whether the entry at this index, or the default, matches these segments too.
func (j requestJudge) deniesAlike(at int, method string, segments []string) bool {
	return at == len(j.entries) || j.entries[at].matches(method, segments)
}

func (j requestJudge) first(method string, segments []string) int {
	for i, e := range j.entries {
		if e.matches(method, segments) {
			return i
		}
	}
	return len(j.entries)
}

func (j requestJudge) allows(at int) bool {
	if at == len(j.entries) {
		return j.open
	}
	return j.entries[at].allow
}

func (j requestJudge) ruleName(at int) string {
	if at == len(j.entries) {
		return defaultRule
	}
	return j.entries[at].name
}

func (r *rule) matchesMethod(method string) bool {
	return len(r.methods) == 0 || slices.Contains(r.methods, method)
}

// matches ignores case for a deny, because many servers do.
func (r *rule) matches(method string, segments []string) bool {
	return r.matchesMethod(method) && (len(r.paths) == 0 || slices.ContainsFunc(r.paths, func(path pattern.Path) bool {
		return r.allow && path.Match(segments) || !r.allow && path.MatchFold(segments)
	}))
}

// touches reports whether any spelling falls under the rule's paths. A rule's
// limits hold then, even if a later rule or the default is what allows the request.
func (r *rule) touches(paths []readings) bool {
	for _, path := range paths {
		for _, segments := range path.all {
			if len(r.paths) == 0 || slices.ContainsFunc(r.paths, func(p pattern.Path) bool { return p.MatchFold(segments) }) {
				return true
			}
		}
	}
	return false
}
