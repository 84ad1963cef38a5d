package record

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net"
	"time"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// The values of Line.Msg that readers act on. Any other is a message for people.
const (
	// MsgEvent is traffic that has ended.
	MsgEvent = "egress"
	// MsgSending is a request with a secret, written before it leaves. The MsgEvent
	// with the same Use follows when it ends.
	MsgSending = "sending"
	// MsgStarted is the first line of each of the gateway's processes.
	MsgStarted = "gateway started"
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

// The values of Event.Decision.
const (
	Allow = "allow"
	Deny  = "deny"
	// Ask is only for a DNS query: other traffic is logged once it has its answer.
	Ask = "ask"
)

// Event is one DNS query, relayed connection or request. It is the schema for the gateway
// and for every reader. It has no place for a body, a header's value or a query.
type Event struct {
	Start time.Time `json:"-"`

	Peer string `json:"peer,omitempty"`
	Kind string `json:"kind,omitempty"`
	// Decision becomes Allow when the event is written, if it is empty.
	Decision string `json:"decision,omitempty"`
	Host     string `json:"host,omitempty"`
	Port     uint16 `json:"port,omitempty"`
	// Private is set when the traffic needed a rule with `private: true`.
	Private bool `json:"private,omitempty"`
	// Approved is set when the operator has let the traffic through.
	Approved bool `json:"approved,omitempty"`
	// QueryType is that of a DNS query, such as "A".
	QueryType string `json:"type,omitempty"`
	Method    string `json:"method,omitempty"`
	// Path is the one that the agent sent, before any swap.
	Path   string `json:"path,omitempty"`
	Status int    `json:"status,omitempty"`
	Rule   string `json:"rule,omitempty"`
	// Checks are the kinds of the decision's obligations.
	Checks []string `json:"checks,omitempty"`
	// Reaches are the hosts that the request told its server to reach, each with its port unless
	// that is 80 or 443. Unnamed is what in it opened hosts without naming them, such as a tool.
	Reaches []string `json:"reaches,omitempty"`
	Unnamed []string `json:"unnamed,omitempty"`
	// Code is that of a refusal, or with Allow that of a failure.
	Code   refusal.Code `json:"code,omitempty"`
	Reason string       `json:"reason,omitempty"`
	// Secrets names those that were sent, and Masked those that came back.
	Secrets []string `json:"secrets,omitempty"`
	Masked  []string `json:"masked,omitempty"`
	// Use pairs the two lines of a request that carried a secret.
	Use string `json:"use,omitempty"`
	// A DNS query has no byte counts.
	BytesUp   int64 `json:"bytes_up"`
	BytesDown int64 `json:"bytes_down"`
	Duration  int64 `json:"duration_ms"`
}

// Refused notes a refusal, or an upstream's failure.
func (e *Event) Refused(r *refusal.Refusal) {
	e.Code, e.Reason, e.Rule = r.Code, r.Message, cmp.Or(r.Rule, e.Rule)
	switch {
	case r.Upstream():
		e.Decision = Allow
	case r.Code == refusal.ApprovalRequired:
		e.Decision = Ask
	default:
		e.Decision = Deny
	}
}

// ReachedHosts returns Reaches without the ports.
func (e *Event) ReachedHosts() (hosts []string) {
	for _, target := range e.Reaches {
		if host, _, err := net.SplitHostPort(target); err == nil {
			target = host
		}
		hosts = append(hosts, target)
	}
	return hosts
}

// Line is a line of the record: an event, or a message of the gateway's own.
type Line struct {
	Time  time.Time `json:"time"`
	Level string    `json:"level"`
	Msg   string    `json:"msg"`
	Event
	// Name and Error are attributes of messages.
	Name  string `json:"name,omitempty"`
	Error string `json:"error,omitempty"`
	// Position is added by the reader, for Query.From.
	Position string `json:"position,omitempty"`
}

// IsEvent reports whether the line is of traffic.
func (l Line) IsEvent() bool { return l.Msg == MsgEvent }

// ParseLine reads what it can of a line: a message's attributes may have any type.
func ParseLine(raw []byte) (line Line) {
	_ = json.Unmarshal(raw, &line)
	return line
}

// These tests need no parsing, because a quote within a JSON string is always escaped.

func hasUse(raw []byte) bool  { return bytes.Contains(raw, []byte(`"use":"`)) }
func isStart(raw []byte) bool { return bytes.Contains(raw, []byte(`"msg":"`+MsgStarted+`"`)) }

// isKept reports whether a line outlives its segment.
func isKept(raw []byte) bool {
	return hasUse(raw) || isStart(raw) || bytes.Contains(raw, []byte(`"secrets":[`))
}
