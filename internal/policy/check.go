package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Report is what the gateway would do with a request or a connection.
type Report struct {
	Allowed bool `json:"allowed"`
	// Decision is "allow", "deny" or "ask", as in the log.
	Decision string `json:"decision"`
	Host     string `json:"host"`
	Port     uint16 `json:"port"`
	Method   string `json:"method,omitempty"`
	Path     string `json:"path,omitempty"`
	Rule     string `json:"rule"`
	// Intercepted says whether the gateway would open the connection's TLS.
	Intercepted bool     `json:"intercepted"`
	Secrets     []string `json:"secrets,omitempty"`
	// Notes say what else the traffic must pass, which cannot be known offline.
	Notes []string `json:"notes,omitempty"`

	Code        refusal.Code `json:"code,omitempty"`
	Message     string       `json:"message,omitempty"`
	Remediation string       `json:"remediation,omitempty"`
}

// Check judges "URL" or "HOST[:PORT]" offline. With a method, or a URL, it judges
// a request; otherwise a connection. An error means that the arguments make no sense.
func (p *Policy) Check(method, target string) (Report, error) {
	authority, path, port, err := splitTarget(target)
	if err != nil {
		return Report{}, err
	}
	if method != "" && !httpguts.ValidHeaderFieldName(method) {
		return Report{}, fmt.Errorf("%q is not an HTTP method such as GET", method)
	}
	host, namedPort, err := pattern.ParseAuthority(authority)
	if errors.Is(err, pattern.ErrNumericHost) {
		return Report{Host: authority, Port: port}.with(Refused(InvalidHost(err))), nil
	} else if err != nil {
		return Report{}, err
	}
	dest := Destination{Host: host, Port: cmp.Or(namedPort, port)}
	report, judge := Report{Host: host.String(), Port: dest.Port}, p.Connect
	if method != "" || path != "" {
		req := Request{Method: cmp.Or(strings.ToUpper(method), http.MethodGet), Target: cmp.Or(path, "/")}
		report.Method, report.Path = req.Method, req.path()
		judge = func(at Destination) Decision {
			req.Destination = at
			return p.Request(req)
		}
	}
	// As the gateway does: the name first, and then its address.
	decision := judge(dest)
	if addr, ok := p.FixedAddr(host.Name); ok && decision.Refusal == nil {
		dest = dest.At(addr)
		decision = judge(dest)
	}
	if dest.Host.Addr.IsLoopback() && decision.Refusal == nil {
		report.Notes = []string{"only `postern proxy` reaches loopback; from a sandbox, use " + HostMachine}
	}
	for _, obligation := range decision.Obligations {
		if push, ok := obligation.(PushLimit); ok && push.Repository() != nil {
			return report.with(Refused(push.Repository())), nil
		}
		if reach, ok := obligation.(*ReachLimit); ok && report.Method != "" && !p.AllowsUnnamed() {
			places := reach.For(Request{Destination: dest, Method: report.Method, Target: cmp.Or(path, "/")})
			if at := slices.IndexFunc(places, (*Place).refusesAnyBody); at >= 0 {
				return report.with(Refused(places[at].Unnamed(report.Method + " " + report.Path))), nil
			}
		}
	}
	return report.with(decision), nil
}

// refusesAnyBody reports whether the place is the request itself, whatever that holds.
func (p *Place) refusesAnyBody() bool {
	conditions := len(p.In) + len(p.At) + len(p.Is) + len(p.IsNot) + len(p.If) + len(p.Unless) + len(p.UnlessAny)
	return p.As == gatewayconf.AsUnnamed && !p.Allowed && conditions == 0
}

// splitTarget keeps the path as it was spelled, which url.Parse would not.
func splitTarget(target string) (authority, path string, port uint16, err error) {
	scheme, rest, isURL := strings.Cut(target, "://")
	if !isURL {
		scheme, rest = "https", target
	}
	switch strings.ToLower(scheme) {
	case "https", "wss":
		port = 443
	case "http", "ws":
		port = 80
	default:
		return "", "", 0, fmt.Errorf("%q: expected an http or https URL, or HOST:PORT for another protocol", target)
	}
	rest = cutAtAny(rest, "#")
	authority = cutAtAny(rest, "/?")
	path = rest[len(authority):]
	if (isURL || path != "") && !strings.HasPrefix(path, "/") {
		path = "/" + path
	}
	return authority[strings.LastIndexByte(authority, '@')+1:], path, port, nil
}

func (r Report) with(d Decision) Report {
	r.Rule = d.Rule
	if d.Refusal != nil {
		r.Decision, r.Code, r.Message, r.Remediation = "deny", d.Refusal.Code, d.Refusal.Message, d.Refusal.Remediation
		if d.Action == Ask {
			r.Decision = "ask"
		}
		return r
	}
	r.Allowed, r.Decision, r.Intercepted, r.Secrets = true, "allow", d.Intercepts(), d.Secrets
	for _, obligation := range d.Obligations {
		r.Notes = appendNew(r.Notes, obligation.String())
	}
	return r
}

// String is the report for people.
func (r Report) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s %s\n", r.Decision, strings.TrimSpace(fmt.Sprintf("%s %s:%d%s", r.Method, r.Host, r.Port, r.Path)))
	line := func(label, value string) { fmt.Fprintf(&text, "  %-8s %s\n", label, value) }
	line("rule", r.Rule)
	switch {
	case !r.Allowed:
		line("why", fmt.Sprintf("%s (%s)", r.Message, r.Code))
		line("fix", r.Remediation)
	case r.Intercepted:
		line("TLS", "intercepted; each request is judged")
	default:
		line("TLS", "relayed, end to end")
	}
	if len(r.Secrets) > 0 {
		line("secrets", strings.Join(r.Secrets, ", "))
	}
	for _, note := range r.Notes {
		line("also", note)
	}
	return strings.TrimSuffix(text.String(), "\n")
}
