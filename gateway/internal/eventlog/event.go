package eventlog

import (
	"cmp"
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxText bounds each text field.
const maxText = 2048

// Record writes the line of traffic that has ended. Events are the record of what the
// agent did, so no log level leaves them out.
func (l *Log) Record(e *record.Event) {
	e.Decision, e.Duration = cmp.Or(e.Decision, record.Allow), time.Since(e.Start).Milliseconds()
	if l.Count != nil {
		l.Count(e)
	}
	_ = l.writeEvent(record.MsgEvent, e, l.write) // the record tells of its own failures
}

// Sending writes to the record that a request is about to carry a secret. With a refusal
// it must not leave. Record must follow in either case.
func (l *Log) Sending(e *record.Event) *refusal.Refusal {
	e.Decision, e.Use = record.Allow, l.process+strconv.FormatUint(l.uses.Add(1), 36)
	if err := l.writeEvent(record.MsgSending, e, l.store); err != nil {
		e.Secrets, e.Use = nil, ""
		return refusal.Unstored("the record of a secret's use", err)
	}
	return nil
}

// eventField is a field of record.Event, as its tag describes it.
type eventField struct {
	index     int
	key       string // with its punctuation
	omitEmpty bool
	isSize    bool
}

// eventFields drives the encoding, so that a new field is redacted without anyone's care.
var eventFields = func() (fields []eventField) {
	for field := range reflect.TypeFor[record.Event]().Fields() {
		if name, option, _ := strings.Cut(field.Tag.Get("json"), ","); name != "-" {
			fields = append(fields, eventField{field.Index[0], `,"` + name + `":`, option == "omitempty", strings.HasPrefix(name, "bytes_")})
		}
	}
	return fields
}()

var lineBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (l *Log) writeEvent(msg string, e *record.Event, write func([]byte) error) error {
	buffer := lineBuffers.Get().(*[]byte)
	defer lineBuffers.Put(buffer)
	line, event := appendStart((*buffer)[:0], msg), reflect.ValueOf(e).Elem()
	for _, field := range eventFields {
		value := event.Field(field.index)
		if field.omitEmpty && value.IsZero() || field.isSize && e.Kind == record.KindDNS {
			continue
		}
		line = l.appendValue(append(line, field.key...), value)
	}
	*buffer = append(line, "}\n"...)
	return write(*buffer)
}

// appendStart appends the fields that every line starts with, as slog writes them.
func appendStart(line []byte, msg string) []byte {
	line = time.Now().AppendFormat(append(line, `{"time":"`...), time.RFC3339Nano)
	return appendString(append(line, `","level":"INFO","msg":`...), msg)
}

func (l *Log) appendValue(line []byte, value reflect.Value) []byte {
	switch kind := value.Kind(); {
	case kind == reflect.String:
		// Secrets are replaced before the cut, which could otherwise leave half of one.
		text := l.redact(value.String())
		if len(text) > maxText {
			text = text[:maxText] + "..."
		}
		return appendString(line, text)
	case kind == reflect.Slice:
		line = append(line, '[')
		for i := range value.Len() {
			if i > 0 {
				line = append(line, ',')
			}
			line = l.appendValue(line, value.Index(i))
		}
		return append(line, ']')
	case kind == reflect.Bool:
		return strconv.AppendBool(line, value.Bool())
	case value.CanUint():
		return strconv.AppendUint(line, value.Uint(), 10)
	}
	return strconv.AppendInt(line, value.Int(), 10) // a field of another kind panics, and leaks nothing
}

func appendString(line []byte, text string) []byte {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			quoted, _ := json.Marshal(text) // strings always encode
			return append(line, quoted...)
		}
	}
	return append(append(append(line, '"'), text...), '"')
}
