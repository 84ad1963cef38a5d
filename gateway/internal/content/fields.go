package content

import (
	"fmt"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
)

// maxForm is less than other bodies may be, because reading a form copies it.
const maxForm = body.MaxDocument

// FieldValues returns each value that a server might read for a field: in the query,
// in a form, or at the top of a JSON object.
func FieldValues(req *wire.Request, body []byte, name string) ([]string, error) {
	_, query, _ := strings.Cut(req.Target, "?")
	values := policy.FormValues(query, name)
	if len(body) == 0 {
		return values, nil
	}
	switch mediaType, boundary, _ := form.PlainType(req.Header.Get("Content-Type")); {
	case mediaType == form.URLEncoded && len(body) > maxForm:
		return nil, fmt.Errorf("it is a URL-encoded form of more than %d MiB", maxForm>>20)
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
	case boundary != "":
		found, err := partValues(body, boundary, name)
		return append(values, found...), err
	}
	return nil, form.ErrType
}

// partValues returns the value of each part that a server might take for the named field.
func partValues(body []byte, boundary, name string) (values []string, _ error) {
	for part := range form.Parts(body, boundary) {
		if err := part.Check(); err != nil {
			return nil, err
		}
		if !part.IsClosing && part.Mentions(name) {
			values = append(values, string(body[part.Start:part.End]))
		}
	}
	return values, nil
}
