package content

import (
	"bytes"
	"encoding/json"
	"errors"
	"mime"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// EachText visits each text that a server might read in the query, in a form, or at any
// depth of JSON, with the name that comes before it.
func EachText(req *wire.Request, data []byte, visit func(name, text string)) error {
	_, query, _ := strings.Cut(req.Target, "?")
	eachFormText(query, visit)
	if len(data) == 0 {
		return nil
	}
	contentType := req.Header.Get("Content-Type")
	mediaType, parameters, err := mime.ParseMediaType(contentType)
	switch {
	case contentType == "":
	case err != nil || !form.IsUTF8(strings.ToLower(parameters["charset"])), mediaType != "application/json" && mediaType != form.URLEncoded:
		return errors.New("its Content-Type is not plainly that of JSON or of a URL-encoded form")
	case mediaType == "application/json":
		return EachJSONText(data, visit)
	}
	eachFormText(string(data), visit)
	if form.MayBeJSON(data) { // as curl labels it
		return EachJSONText(data, visit)
	}
	return nil
}

func eachFormText(encoded string, visit func(name, text string)) {
	decode := func(text string) string { return policy.PercentDecode(strings.ReplaceAll(text, "+", " ")) }
	for _, separators := range []string{"&", "&;"} {
		for field := range strings.FieldsFuncSeq(encoded, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
			name, value, _ := strings.Cut(field, "=")
			visit(decode(name), decode(value))
		}
	}
}

// EachJSONText is EachText for JSON alone. It visits repeated members too.
func EachJSONText(data []byte, visit func(name, text string)) error {
	if !utf8.Valid(data) || !json.Valid(data) {
		return errors.New("it is not valid JSON")
	}
	decoder, name := json.NewDecoder(bytes.NewReader(data)), ""
	decoder.UseNumber() // or a huge number would end the walk
	for {
		token, err := decoder.Token()
		if err != nil { // the end, as the text is valid
			return nil
		}
		text, isText := token.(string)
		if isText && bytes.HasPrefix(bytes.TrimLeft(data[decoder.InputOffset():], " \t\r\n"), []byte(":")) {
			name = text
		} else if isText {
			visit(name, text)
		}
	}
}

var slashCommand = regexp.MustCompile(`^/([\pL\pN_-]+)(?:[\s\pZ]|$)`)

// slashCommands visits the name of each command in text. It also finds those that a server
// would see after trimming a line, or after dropping carriage returns and other unseen characters.
func slashCommands(text string, visit func(name string)) {
	if !strings.Contains(text, "/") {
		return
	}
	seen := strings.Map(func(r rune) rune {
		if r != '\n' && r != '\t' && (r == utf8.RuneError || unicode.In(r, unicode.Cc, unicode.Cf)) {
			return -1
		}
		return r
	}, text)
	for _, reading := range []string{seen, strings.ReplaceAll(text, "\r", "\n")} {
		for line := range strings.Lines(reading) {
			if found := slashCommand.FindStringSubmatch(strings.TrimSpace(line)); found != nil {
				visit(found[1])
			}
		}
	}
}

// CheckCommands lets a request through only if every slash command in its texts may pass.
func CheckCommands(limit *policy.CommandLimit, b *body.Body) *refusal.Refusal {
	data, done, r := b.Whole(body.MaxDocument, limit.Unreadable)
	if r != nil {
		return r
	}
	defer done()
	err := EachText(b.Request, data, func(_, text string) {
		slashCommands(text, func(name string) {
			if r == nil {
				r = limit.Command(name)
			}
		})
	})
	if err != nil {
		return limit.Unreadable(err)
	}
	return r
}
