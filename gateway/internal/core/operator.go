package core

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/internal/control"
)

// State implements control.Operator.
func (g *Gateway) State(context.Context) (control.State, error) {
	state := control.State{
		Paused: g.Parts.Pause.Refusal() != nil, Connections: g.Connections(), Pending: g.questions.Pending(),
		Secrets: slices.Sorted(maps.Keys(g.Current().Credentials)), Relayed: g.Relayed(),
	}
	redact := g.Parts.Secrets.Redact
	for i, to := range state.Relayed {
		state.Relayed[i].Host = redact(to.Host)
	}
	for i := range state.Pending {
		q := &state.Pending[i]
		q.Host, q.Method, q.Path = redact(q.Host), redact(q.Method), redact(q.Path)
	}
	return state, nil
}

// Answer implements control.Operator.
func (g *Gateway) Answer(_ context.Context, answer control.Answer) error {
	q, err := g.questions.Answer(answer)
	if q.ID != "" {
		g.Logger().Info("answered", "name", q.ID, "host", q.String(), "allow", answer.Allow, "until_restart", answer.UntilRestart)
	}
	return err
}

// Pause implements control.Operator.
func (g *Gateway) Pause(_ context.Context, paused bool) error {
	changed, err := g.Parts.Pause.Set(paused)
	if changed && paused {
		g.Logger().Warn("paused")
	} else if changed {
		g.Logger().Info("resumed")
	}
	return err
}

// Metrics implements control.Operator.
func (g *Gateway) Metrics(context.Context) (string, error) { return g.metrics.Text() }

func (g *Gateway) addGauges() {
	g.metrics.Gauge("open_connections", "Connections and HTTP/2 requests under way.", g.Connections)
	g.metrics.Gauge("pending_approvals", "Questions that wait for the operator.", func() int { return len(g.questions.Pending()) })
	g.metrics.Gauge("shared_memory_bytes", "Memory in use for large heads, held bodies, decoders and wide windows.", func() int {
		used, _ := g.Parts.Memory.Usage()
		return int(used)
	})
	g.metrics.Gauge("waiting_for_memory", "Requests that wait their turn for that memory.", func() int {
		_, waiting := g.Parts.Memory.Usage()
		return waiting
	})
	g.metrics.Gauge("paused", "1 while the sandbox is paused.", func() int {
		if g.Parts.Pause.Refusal() != nil {
			return 1
		}
		return 0
	})
}

func (g *Gateway) source(name string) (*mint.Source, error) {
	if source := g.Current().Sources[name]; source != nil {
		return source, nil
	}
	return nil, fmt.Errorf("the gateway has no secret %q with `oauth`; if you have just added it, run `postern up`", name)
}

// BeginLogin implements control.Operator.
func (g *Gateway) BeginLogin(ctx context.Context, login control.Login) (page string, _ error) {
	source, err := g.source(login.Secret)
	if err == nil {
		page, err = source.BeginLogin(ctx, login.Text)
	}
	return page, g.redacted(err)
}

// FinishLogin implements control.Operator.
func (g *Gateway) FinishLogin(ctx context.Context, login control.Login) error {
	source, err := g.source(login.Secret)
	if err == nil {
		err = source.FinishLogin(ctx, login.Text)
	}
	if err == nil {
		g.Logger().Info("logged in", "name", login.Secret)
	}
	return g.redacted(err)
}

// maxFindings bounds the answer to a search.
const maxFindings = 100

// Search implements control.Operator.
func (g *Gateway) Search(_ context.Context, archive io.Reader) (result control.Found, _ error) {
	masks := g.Parts.Secrets.Masks()
	for files := tar.NewReader(archive); ; result.Searched++ {
		file, err := files.Next()
		if errors.Is(err, io.EOF) {
			return result, nil
		} else if err != nil {
			return result, err
		}
		masker := masks.Masker(nil)
		masker.String(file.Name)
		if _, err := io.Copy(masker.Writer(io.Discard), files); err != nil {
			return result, err
		}
		if names := masker.Found(); len(names) > 0 && len(result.Findings) < maxFindings {
			result.Findings = append(result.Findings, control.Finding{Where: g.Parts.Secrets.Redact(file.Name), Secrets: names})
		}
	}
}
