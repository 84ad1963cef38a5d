package eventlog

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/internal/record"
)

const key = `hush"/+0123456789`

type lazy struct{}

func (lazy) LogValue() slog.Value { return slog.StringValue(key) }

func newLog(level slog.Level) (*Log, *slog.Logger, *strings.Builder) {
	var out strings.Builder
	secrets := mask.NewRegistry()
	log := New(func([]byte) error { return nil }, &out, secrets.Redact)
	early := log.With("early", key).WithGroup("group")
	log.SetLevel(level)
	secrets.Configure([]mask.Secret{{Name: "KEY", Value: key}})
	return log, early, &out
}

func TestKnownValuesAreReplacedEverywhere(t *testing.T) {
	log, early, out := newLog(slog.LevelDebug)
	for name, write := range map[string]func(){
		"message":        func() { log.Debug("a " + key) },
		"attribute":      func() { log.Info("", "a", key) },
		"group":          func() { log.Info("", slog.Group("a", slog.Group("b", "c", key))) },
		"group's name":   func() { log.WithGroup(key).Info("", "a", 1) },
		"error":          func() { log.Info("", "error", fmt.Errorf("get %q: %w", key, http.ErrNoCookie)) },
		"URL in error":   func() { log.Info("", "error", &url.Error{URL: "/bot" + url.PathEscape(key), Err: http.ErrNoCookie}) },
		"list":           func() { log.Info("", "a", []string{key}) },
		"bytes":          func() { log.Info("", "a", []byte(key)) },
		"struct":         func() { log.Info("", "a", struct{ B []string }{[]string{key}}) },
		"lazy value":     func() { log.Info("", "a", lazy{}) },
		"set beforehand": func() { early.Info("") },
		"library":        func() { slog.NewLogLogger(log.Handler(), slog.LevelDebug).Printf("http: %s", key) },
		"event":          func() { log.Record(&record.Event{Path: "/" + key}) },
		"event's list":   func() { log.Record(&record.Event{Masked: []string{key}}) },
		"cut field":      func() { log.Record(&record.Event{Path: strings.Repeat("/", maxText-12) + key}) },
	} {
		out.Reset()
		write()
		if line := out.String(); strings.Contains(line, "hush") || !strings.Contains(line, mask.Redacted) || !json.Valid([]byte(line)) {
			t.Errorf("%s: %s", name, line)
		}
	}
}

func TestAttributesNamedLikeCredentialsAreDropped(t *testing.T) {
	log, _, out := newLog(slog.LevelInfo)
	log.With("Authorization", "unknown").Info("", "api_key", "unknown", slog.Group("a", "client_secret", "unknown", "kept", 1),
		slog.Group("password", "b", "unknown"), "header", http.Header{"Cookie": {"unknown"}, "Accept": {"*/*"}}, "secrets", []string{"NAME"})
	if line := out.String(); !strings.HasSuffix(line, `"msg":"","a":{"kept":1},"header":{"Accept":["*/*"]},"secrets":["NAME"]}`+"\n") {
		t.Error(line)
	}
}

func TestAnEventIsOneBoundedLineAtAnyLevel(t *testing.T) {
	log, _, out := newLog(slog.LevelError)
	log.Record(&record.Event{Start: time.Now(), Kind: record.KindHTTP, Host: "a\n{\"forged\":1}\x1b[0m", Path: strings.Repeat("/", 1<<20)})
	if line := out.String(); strings.Count(line, "\n") != 1 || strings.Contains(line, "\x1b") || len(line) > 2*maxText || !strings.Contains(line, `"level":"INFO","msg":"egress"`) {
		t.Error(line)
	}
}

// The reader's own decoder is the check that the two agree on the schema.
func TestEveryFieldOfAnEventIsWrittenAndRedacted(t *testing.T) {
	fill := func(text string) (e record.Event) {
		for _, value := range reflect.ValueOf(&e).Elem().Fields() {
			switch {
			case value.Kind() == reflect.String:
				value.SetString(text)
			case value.Kind() == reflect.Slice:
				value.Set(reflect.ValueOf([]string{"é\n", text}))
			case value.Kind() == reflect.Bool:
				value.SetBool(true)
			case value.CanInt():
				value.SetInt(7)
			case value.CanUint():
				value.SetUint(7)
			case value.Type() != reflect.TypeFor[time.Time]():
				t.Fatalf("the log cannot write a %s", value.Type())
			}
		}
		return e
	}
	for _, spelling := range []string{key, strings.ToUpper(key)} {
		log, _, out := newLog(slog.LevelInfo)
		event, want := fill("a "+spelling), fill("a "+mask.Redacted)
		log.Record(&event)
		want.Duration = event.Duration
		if got := record.ParseLine([]byte(out.String())); !reflect.DeepEqual(got.Event, want) {
			t.Errorf("got %s", out)
		}
	}
}
