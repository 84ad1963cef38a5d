package eventlog

import (
	"context"
	"log/slog"
	"time"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// The kinds of event.
const (
	KindDNS  = "dns"
	KindTCP  = "tcp"
	KindTLS  = "tls"
	KindHTTP = "http"
	// KindDocker is a call of the Docker API.
	KindDocker = "docker"
)

// maxText bounds each field that the agent has a say in.
const maxText = 2048

// Event is one DNS query, relayed connection or request. It has no place for a
// body, a header's value or a query.
type Event struct {
	Start time.Time
	Peer  string
	Kind  string
	Host  string
	Port  uint16
	// Private is set when the traffic needed a rule with `private: true`.
	Private bool
	// Approved is set when the operator has let the traffic through.
	Approved bool
	// QueryType is that of a DNS query, such as "A".
	QueryType string
	Method    string
	// Path is the one that the agent sent, before any swap.
	Path   string
	Status int
	Rule   string
	// Secrets names those that were sent, and Masked those that came back.
	Secrets, Masked    []string
	BytesUp, BytesDown int64

	// Denied is set when the gateway stopped the traffic; Code without it is a failure.
	Denied bool
	Code   refusal.Code
	Reason string
}

// Refused records a refusal, or an upstream's failure.
func (e *Event) Refused(r *refusal.Refusal) {
	e.Denied, e.Code, e.Reason = !r.Upstream(), r.Code, r.Message
	if r.Rule != "" {
		e.Rule = r.Rule
	}
}

// Decision is "ask" only for a DNS query: other traffic is logged once it has its answer.
func (e *Event) Decision() string {
	switch {
	case e.Code == refusal.ApprovalRequired:
		return "ask"
	case e.Denied:
		return "deny"
	}
	return "allow"
}

// Record writes the event's line.
func (l *Log) Record(e *Event) {
	if l.Count != nil {
		l.Count(e)
	}
	attrs := make([]slog.Attr, 0, 16)
	// Secrets are replaced before a text is cut, so that no half of one is left.
	secrets := l.secrets()
	text := func(key, value string) {
		// A secret is replaced first, or the cut could leave a part of it.
		if value = secrets.Replace(value, Redacted); len(value) > maxText {
			value = value[:maxText] + "..."
		}
		if value != "" {
			attrs = append(attrs, slog.String(key, value))
		}
	}
	number := func(key string, value int) {
		if value != 0 {
			attrs = append(attrs, slog.Int(key, value))
		}
	}
	names := func(key string, list []string) {
		if len(list) > 0 {
			attrs = append(attrs, slog.Any(key, redactor{secrets}.list(list)))
		}
	}
	text("peer", e.Peer)
	text("kind", e.Kind)
	text("decision", e.Decision())
	text("host", e.Host)
	number("port", int(e.Port))
	if e.Private {
		attrs = append(attrs, slog.Bool("private", true))
	}
	if e.Approved {
		attrs = append(attrs, slog.Bool("approved", true))
	}
	text("type", e.QueryType)
	text("method", e.Method)
	text("path", e.Path)
	number("status", e.Status)
	text("rule", e.Rule)
	text("code", string(e.Code))
	text("reason", e.Reason)
	names("secrets", e.Secrets)
	names("masked", e.Masked)
	if e.Kind != KindDNS {
		attrs = append(attrs, slog.Int64("bytes_up", e.BytesUp), slog.Int64("bytes_down", e.BytesDown))
	}
	attrs = append(attrs, slog.Int64("duration_ms", time.Since(e.Start).Milliseconds()))

	// Events are the record of what the agent did, so no log level leaves them out.
	record := slog.NewRecord(time.Now(), slog.LevelInfo, "egress", 0)
	record.AddAttrs(attrs...)
	_ = l.lines.Handle(context.Background(), record) // a log that fails has nowhere to say so
}
