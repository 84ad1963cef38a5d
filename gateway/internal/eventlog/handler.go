// Package eventlog is the gateway's one log. Known secrets are replaced in every text of
// every line, and a message's attributes that are named like credentials are dropped.
package eventlog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/postern-sandbox/postern/internal/record"
)

// Log writes JSON lines to the record and to an output.
type Log struct {
	*slog.Logger
	// Count, if set, sees each event.
	Count func(*record.Event)

	store  func(line []byte) error
	output io.Writer
	redact func(string) string
	level  slog.LevelVar
	// process and uses make each record.Event.Use unique.
	process string
	uses    atomic.Uint64
}

// New returns a log at level info, and writes its first line. store appends a line to the
// record. It and output must be safe for concurrent use.
func New(store func(line []byte) error, output io.Writer, redact func(string) string) *Log {
	l := &Log{store: store, output: output, redact: redact, process: strconv.FormatUint(uint64(rand.Uint32()), 36) + "-"}
	l.Logger = slog.New(&handler{log: l, next: slog.NewJSONHandler(lineWriter(l.write), &slog.HandlerOptions{Level: &l.level})})
	_ = l.store(append(appendStart(nil, record.MsgStarted), "}\n"...)) // the record tells of its own failures
	return l
}

func (l *Log) write(line []byte) error {
	_, err := l.output.Write(line)
	return errors.Join(err, l.store(line))
}

type lineWriter func([]byte) error

func (w lineWriter) Write(line []byte) (int, error) { return len(line), w(line) }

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

func (h *handler) Handle(ctx context.Context, message slog.Record) error {
	attrs := slices.AppendSeq(make([]slog.Attr, 0, message.NumAttrs()), message.Attrs)
	for _, s := range slices.Backward(h.scopes) {
		if s.group != "" {
			attrs = []slog.Attr{slog.GroupAttrs(s.group, attrs...)}
		} else {
			attrs = slices.Concat(s.attrs, attrs)
		}
	}
	r := redactor{h.log.redact}
	clean := slog.NewRecord(message.Time, message.Level, r.text(message.Message), message.PC)
	clean.AddAttrs(r.attrs(attrs)...)
	return h.next.Handle(ctx, clean)
}

type redactor struct{ text func(string) string }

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
