package control

import (
	"context"
	"net/http"
)

// Operator is what a person can ask of a running gateway. A Client passes each on to a Handler's.
type Operator interface {
	// BeginLogin takes the address that the browser is to be sent back to. It returns
	// the page to visit, or "" if FinishLogin takes a refresh token.
	BeginLogin(context.Context, Login) (page string, _ error)
	// FinishLogin takes the address that the browser was sent back to, or that token.
	FinishLogin(context.Context, Login) error
}

// Login is a step of logging in.
type Login struct {
	Secret string `json:"secret"`
	Text   string `json:"text"`
}

func handleOperator(mux *http.ServeMux, o Operator) {
	if o == nil {
		return
	}
	handle(mux, "POST /login/begin", o.BeginLogin)
	handle(mux, "POST /login/finish", withoutResult(o.FinishLogin))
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
