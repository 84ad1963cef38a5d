// Package eventlog is the gateway's one log. Every line passes through a handler
// that drops attributes named like credentials and replaces known secrets.
package eventlog

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/mask"
)

// Redacted stands where a secret's value was.
const Redacted = "[REDACTED]"

// Log writes JSON lines.
type Log struct {
	*slog.Logger
	// Count, if set, sees each event.
	Count   func(*Event)
	level   slog.LevelVar
	secrets func() *mask.Set
	// lines redacts nothing.
	lines slog.Handler
}

// New returns a log at level info that asks for the secrets to replace at each line.
func New(w io.Writer, secrets func() *mask.Set) *Log {
	l := &Log{secrets: secrets}
	l.lines = slog.NewJSONHandler(w, &slog.HandlerOptions{Level: &l.level})
	l.Logger = slog.New(&handler{log: l, next: l.lines})
	return l
}

// SetLevel sets the level of every logger derived from l.
func (l *Log) SetLevel(level slog.Level) { l.level.Set(level) }

// handler keeps what With and WithGroup give it until a line is written, so that a
// secret learned in between is replaced there too.
type handler struct {
	log    *Log
	next   slog.Handler
	scopes []scope
}

// scope is a group's name, or attributes.
type scope struct {
	group string
	attrs []slog.Attr
}

func (h *handler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.next.Enabled(ctx, level)
}

func (h *handler) WithAttrs(attrs []slog.Attr) slog.Handler { return h.with(scope{attrs: attrs}) }
func (h *handler) WithGroup(name string) slog.Handler       { return h.with(scope{group: name}) }

func (h *handler) with(s scope) slog.Handler {
	return &handler{log: h.log, next: h.next, scopes: append(slices.Clip(h.scopes), s)}
}

func (h *handler) Handle(ctx context.Context, record slog.Record) error {
	attrs := slices.AppendSeq(make([]slog.Attr, 0, record.NumAttrs()), record.Attrs)
	for _, s := range slices.Backward(h.scopes) {
		if s.group != "" {
			attrs = []slog.Attr{slog.GroupAttrs(s.group, attrs...)}
		} else {
			attrs = slices.Concat(s.attrs, attrs)
		}
	}
	r := redactor{h.log.secrets()}
	clean := slog.NewRecord(record.Time, record.Level, r.text(record.Message), record.PC)
	clean.AddAttrs(r.attrs(attrs)...)
	return h.next.Handle(ctx, clean)
}

type redactor struct{ secrets *mask.Set }

func (r redactor) text(text string) string { return r.secrets.Replace(text, Redacted) }

func (r redactor) list(texts []string) []string {
	clean := make([]string, len(texts))
	for i, text := range texts {
		clean[i] = r.text(text)
	}
	return clean
}

// attrs overwrites its argument.
func (r redactor) attrs(attrs []slog.Attr) []slog.Attr {
	clean := attrs[:0]
	for _, attr := range attrs {
		if !namesCredential(attr.Key) {
			clean = append(clean, slog.Attr{Key: r.text(attr.Key), Value: r.value(attr.Value.Resolve())})
		}
	}
	return clean
}

func (r redactor) value(value slog.Value) slog.Value {
	switch value.Kind() {
	case slog.KindString:
		return slog.StringValue(r.text(value.String()))
	case slog.KindGroup:
		return slog.GroupValue(r.attrs(slices.Clone(value.Group()))...)
	case slog.KindAny:
		return r.anything(value.Any())
	}
	return value
}

func (r redactor) anything(value any) slog.Value {
	switch value := value.(type) {
	case error:
		return slog.StringValue(r.text(value.Error()))
	case []string:
		return slog.AnyValue(r.list(value))
	}
	encoded, err := json.Marshal(value)
	if err != nil {
		return slog.StringValue(r.text(fmt.Sprint(value)))
	}
	// The members of a map or struct are attributes like any other.
	var members map[string]json.RawMessage
	if json.Unmarshal(encoded, &members) == nil && len(members) > 0 {
		var attrs []slog.Attr
		for key, member := range members {
			attrs = append(attrs, slog.Any(key, member))
		}
		slices.SortFunc(attrs, func(a, b slog.Attr) int { return strings.Compare(a.Key, b.Key) })
		return slog.GroupValue(r.attrs(attrs)...)
	}
	if clean := r.text(string(encoded)); clean != string(encoded) {
		return slog.StringValue(clean)
	}
	return slog.AnyValue(json.RawMessage(encoded))
}

var credentialWords = []string{"auth", "cookie", "credential", "key", "passphrase", "passwd", "password", "secret", "token"}

// namesCredential spares "secrets", the field in which events list names.
func namesCredential(key string) bool {
	key = strings.ToLower(key)
	return key != "secrets" && slices.ContainsFunc(credentialWords, func(word string) bool { return strings.Contains(key, word) })
}
