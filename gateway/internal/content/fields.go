package content

import (
	"bytes"
	"errors"
	"mime"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
)

// plainMultipart leaves no room for a second reading: Telegram takes the "=" after the first "boundary".
var plainMultipart = regexp.MustCompile(`(?i)^multipart/form-data(?:; *charset="?utf-?8"?)?; *boundary=(?:[^\s";,\\]+|"[^\s";,\\]+")(?:; *charset="?utf-?8"?)?$`)

// FieldValues returns each value that a server might read for a field: in the query,
// in a form, or at the top of a JSON object.
func FieldValues(req *wire.Request, body []byte, name string) ([]string, error) {
	_, query, _ := strings.Cut(req.Target, "?")
	values := policy.FormValues(query, name)
	if len(body) == 0 {
		return values, nil
	}
	// Some servers look for these words anywhere in the header.
	contentType := req.Header.Get("Content-Type")
	lower := strings.ToLower(contentType)
	mediaType, parameters, err := mime.ParseMediaType(contentType)
	if err != nil || strings.Count(lower, "application/")+strings.Count(lower, "multipart/") != 1 || !isUTF8(strings.ToLower(parameters["charset"])) {
		mediaType = ""
	}
	switch boundary := parameters["boundary"]; {
	case mediaType == form.URLEncoded && form.MayBeJSON(body): // as curl labels it
		values = append(values, policy.FormValues(string(body), name)...)
		fallthrough
	case mediaType == "application/json":
		o, err := parseObject(body)
		for _, value := range o.values(name) {
			content, _ := text(value)
			values = append(values, content)
		}
		return values, err
	case mediaType == form.URLEncoded:
		return append(values, policy.FormValues(string(body), name)...), nil
	case mediaType == "multipart/form-data" && plainMultipart.MatchString(contentType) && strings.Count(lower, "boundary=") == 1:
		found, err := partValues(body, boundary, name)
		return append(values, found...), err
	}
	return nil, errors.New("its Content-Type is not plainly that of JSON or of a form")
}

// partValues returns the value of each part that a server might take for the named field.
func partValues(body []byte, boundary, name string) (values []string, _ error) {
	for part := range form.Parts(body, boundary) {
		switch {
		case part.IsClosing:
		case !part.WellFormed:
			return nil, errors.New("its multipart form is malformed")
		case bytes.Contains(bytes.ToLower(part.Head), []byte(form.URLEncoded)): // Telegram reads such a part as more fields
			return nil, errors.New("a part of its multipart form is itself a form")
		case part.Mentions(name):
			values = append(values, string(body[part.Start:part.End]))
		}
	}
	return values, nil
}
