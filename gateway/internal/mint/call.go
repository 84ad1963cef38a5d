package mint

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
)

// maxAnswer bounds what a server may say.
const maxAnswer = 1 << 20

// call is a request whose answer is JSON. One with a body is a POST.
type call struct {
	url, bearer string
	body        any
}

// do decodes a successful answer into result. It returns the header of any answer.
func (s *Source) do(ctx context.Context, c call, result any) (http.Header, error) {
	method, body := http.MethodGet, []byte(nil)
	if c.body != nil {
		method = http.MethodPost
		body, _ = json.Marshal(c.body) // structs of strings always encode
	}
	req, err := http.NewRequestWithContext(ctx, method, c.url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/json")
	if c.body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	if c.bearer != "" {
		req.Header.Set("Authorization", "Bearer "+c.bearer)
	}
	client := *s.client // a redirect is an answer like any other, so that discovery can go on
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	resp, err := client.Do(req)
	if err != nil {
		return nil, explain(c.url, err)
	}
	defer func() { _ = resp.Body.Close() }()
	answer := json.NewDecoder(io.LimitReader(resp.Body, maxAnswer))
	if resp.StatusCode/100 != 2 {
		var said struct {
			Error, Message string
			Description    string `json:"error_description"`
		}
		_ = answer.Decode(&said) // it need not be JSON
		return resp.Header, serverError{url: c.url, status: resp.StatusCode, code: said.Error, description: cmp.Or(said.Description, said.Message)}
	}
	if answer.Decode(result) != nil {
		return resp.Header, serverError{url: c.url, status: resp.StatusCode, description: "not the JSON that was expected"}
	}
	return resp.Header, nil
}
