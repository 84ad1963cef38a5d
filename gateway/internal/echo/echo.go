// Package echo masks secrets in a response on its way to the agent, inside whatever
// compression or framing it has.
package echo

import (
	"context"
	"io"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// Guard masks one response.
type Guard struct {
	Masker *mask.Masker
	// Memory pays for what is read ahead, and for decoders.
	Memory *budget.Share
}

// Header masks fields in place.
func (g *Guard) Header(header wire.Header) {
	for i, field := range header {
		header[i] = wire.Field{Name: g.Masker.String(field.Name), Value: g.Masker.String(field.Value)}
	}
}

// Head masks a response's status line and header.
func (g *Guard) Head(resp *wire.Response) {
	resp.Reason, resp.Upgrade = g.Masker.String(resp.Reason), g.Masker.String(resp.Upgrade)
	g.Header(resp.Header)
}

// Send writes a masked body to dst.
type Send func(dst io.Writer) error

// Body chooses how to mask the response's body, which it may start to read, and
// changes the head to fit. An error means that the body cannot be shown to be safe.
func (g *Guard) Body(ctx context.Context, req *wire.Request, resp *wire.Response) (Send, error) {
	codings, err := codingsOf(resp.Header.Get("Content-Encoding"), req.Header.Get("Accept-Encoding"))
	switch {
	case err != nil:
		return nil, err
	case len(codings) > 0:
		return g.compressed(ctx, codings, req, resp)
	case isGRPC(mediaType(resp)):
		return g.grpc(ctx, resp), nil
	}
	return g.plain(resp.Body, resp.Length), nil
}

func (g *Guard) plain(body io.Reader, length int64) Send {
	return func(dst io.Writer) error { return g.Masker.CopyBody(dst, body, length) }
}

func mediaType(resp *wire.Response) string {
	mediaType, _, _ := strings.Cut(resp.Header.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(mediaType))
}
