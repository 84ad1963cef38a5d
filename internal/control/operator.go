package control

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/postern-sandbox/postern/internal/policy"
)

// Operator is what a person can ask of a running gateway. A Client passes each on to a Handler's.
type Operator interface {
	// BeginLogin takes the address that the browser is to be sent back to. It returns
	// the page to visit, or "" if FinishLogin takes a refresh token.
	BeginLogin(context.Context, Login) (page string, _ error)
	// FinishLogin takes the address that the browser was sent back to, or that token.
	FinishLogin(context.Context, Login) error
	State(context.Context) (State, error)
	Answer(context.Context, Answer) error
	// Pause cuts and refuses all traffic, or with false lets it pass again.
	Pause(context.Context, bool) error
	// Metrics returns text in Prometheus's format.
	Metrics(context.Context) (string, error)
	// Search looks for every secret that the gateway knows in the files of a tar archive.
	Search(context.Context, io.Reader) (Found, error)
}

// Login is a step of logging in.
type Login struct {
	Secret string `json:"secret"`
	Text   string `json:"text"`
}

// State is what the gateway is doing now.
type State struct {
	Paused      bool       `json:"paused"`
	Connections int        `json:"connections"`
	Pending     []Question `json:"pending"`
	// Secrets holds names.
	Secrets []string `json:"secrets"`
	// Relayed holds where open connections lead. Each is logged only when it ends.
	Relayed []Relayed `json:"relayed,omitempty"`
}

// Relayed is a destination that has an open connection.
type Relayed struct {
	Host    string `json:"host"`
	Port    uint16 `json:"port"`
	Private bool   `json:"private,omitempty"`
}

// Question is traffic that waits for approval.
type Question struct {
	ID string `json:"id"`
	policy.Subject
	// Query and Body are the starts of those of one request, which has the question to itself.
	Query string `json:"query,omitempty"`
	Body  string `json:"body,omitempty"`
	// BodySize is -1 for a body that is streamed, and so not shown.
	BodySize int64     `json:"body_size,omitempty"`
	Peer     string    `json:"peer"`
	Rule     string    `json:"rule"`
	Since    time.Time `json:"since"`
	Waiting  int       `json:"waiting"`
}

// Content describes a request's body for the operator, or returns "".
func (q Question) Content() string {
	switch {
	case q.BodySize < 0:
		return "with a streamed body, which is not shown"
	case q.BodySize > 0:
		return fmt.Sprintf("with %d bytes: %s", q.BodySize, q.Body)
	}
	return ""
}

// Answer settles a Question for the traffic that waits, and with UntilRestart for its like.
type Answer struct {
	ID           string `json:"id"`
	Allow        bool   `json:"allow"`
	UntilRestart bool   `json:"until_restart"`
}

// NoQuestion is the error for an ID or a target that nothing waits under.
func NoQuestion(name string) error {
	return fmt.Errorf("nothing waits for approval as %s: it may have timed out; see `postern pending`", name)
}

// Found is the result of a search.
type Found struct {
	Searched int       `json:"searched"`
	Findings []Finding `json:"findings"`
}

// Finding is a file that holds secrets.
type Finding struct {
	Where   string   `json:"where"`
	Secrets []string `json:"secrets"`
}

func handleOperator(mux *http.ServeMux, o Operator) {
	if o == nil {
		return
	}
	handle(mux, "POST /login/begin", o.BeginLogin)
	handle(mux, "POST /login/finish", withoutResult(o.FinishLogin))
	handle(mux, "GET /state", func(ctx context.Context, _ none) (State, error) { return o.State(ctx) })
	handle(mux, "POST /answer", withoutResult(o.Answer))
	handle(mux, "PUT /pause", withoutResult(o.Pause))
	handle(mux, "GET /metrics", func(ctx context.Context, _ none) (string, error) { return o.Metrics(ctx) })
	mux.HandleFunc("POST /search", func(w http.ResponseWriter, r *http.Request) {
		found, err := o.Search(r.Context(), r.Body)
		_, _ = io.Copy(io.Discard, r.Body) // a client reads no answer until it has sent all
		answer(w, found, err)
	})
}

func withoutResult[In any](do func(context.Context, In) error) func(context.Context, In) (none, error) {
	return func(ctx context.Context, in In) (none, error) { return none{}, do(ctx, in) }
}

// BeginLogin implements Operator.
func (c Client) BeginLogin(ctx context.Context, login Login) (page string, err error) {
	err = c.call(ctx, "POST /login/begin", login, &page)
	return page, err
}

// FinishLogin implements Operator.
func (c Client) FinishLogin(ctx context.Context, login Login) error {
	return c.call(ctx, "POST /login/finish", login, &none{})
}

// State implements Operator.
func (c Client) State(ctx context.Context) (state State, err error) {
	err = c.call(ctx, "GET /state", none{}, &state)
	return state, err
}

// Answer implements Operator.
func (c Client) Answer(ctx context.Context, answer Answer) error {
	return c.call(ctx, "POST /answer", answer, &none{})
}

// Pause implements Operator.
func (c Client) Pause(ctx context.Context, paused bool) error {
	return c.call(ctx, "PUT /pause", paused, &none{})
}

// Metrics implements Operator.
func (c Client) Metrics(ctx context.Context) (text string, err error) {
	err = c.call(ctx, "GET /metrics", none{}, &text)
	return text, err
}

// Search implements Operator.
func (c Client) Search(ctx context.Context, archive io.Reader) (found Found, err error) {
	err = c.send(ctx, "POST /search", archive, &found)
	return found, err
}
