package mint

import (
	"bytes"
	"encoding/json"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
)

// wholeSeconds rewrites a token answer's expires_in as a whole number, or drops it. x/oauth2
// rejects the whole answer over a value such as 3600.0 or "", and with it a rotated refresh token.
type wholeSeconds struct{ next http.RoundTripper }

func (t wholeSeconds) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	original := resp.Body
	defer func() { _ = original.Close() }()
	body, err := io.ReadAll(io.LimitReader(original, maxAnswer))
	if err != nil {
		return nil, err
	}
	const name = "expires_in"
	var fields map[string]json.RawMessage
	if json.Unmarshal(body, &fields) == nil && fields[name] != nil {
		seconds, err := strconv.ParseFloat(strings.Trim(string(fields[name]), `" `), 64)
		delete(fields, name)
		if err == nil && math.Abs(seconds) <= math.MaxInt32 {
			fields[name] = strconv.AppendInt(nil, int64(math.Ceil(seconds)), 10)
		}
		body, _ = json.Marshal(fields) // it was JSON
	}
	resp.Body, resp.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	return resp, nil
}
