package pipeline

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/gitpush"
	"github.com/postern-sandbox/postern/gateway/internal/lfs"
	"github.com/postern-sandbox/postern/gateway/internal/upstream"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// gitTimeout bounds each question that the gateway asks a git server.
const gitTimeout = 30 * time.Second

// gitState is what an exchange keeps between a request of git or git-lfs and its response.
type gitState struct {
	push *gitpush.Guard // nil unless the request is a push under a limit
	// hidesTokens is set for a host with an exclusive secret, which would refuse the server's
	// own tokens. authorization is then the client's, with its placeholder.
	hidesTokens   bool
	authorization string
}

func (x *exchange) checkPush(limit policy.PushLimit) *refusal.Refusal {
	if x.git.push == nil {
		x.git.push = &gitpush.Guard{Branches: x.session.p.parts.Branches, Server: x.askGit}
	}
	return x.git.push.Check(limit, &x.body)
}

// askGit is the gitpush.Server of a push. It uses the push's route and credentials, and
// is in the record as a request of the gateway's.
func (x *exchange) askGit(command []byte, limit int) ([]byte, error) {
	ctx, cancel := context.WithTimeout(x.ctx, gitTimeout)
	defer cancel()
	v, log := &x.verdict, x.session.p.parts.Log
	req := &wire.Request{
		Method: http.MethodPost, Target: strings.TrimSuffix(x.req.Target, policy.PushService) + "/git-upload-pack",
		Authority: x.req.Authority, Version: x.req.Version, Memory: x.req.Memory,
		Content: wire.Content{Header: slices.Clone(x.req.Header), Length: int64(len(command)), Body: bytes.NewReader(command)},
	}
	for _, name := range []string{"Accept", "Content-Encoding", "Expect", "Trailer"} {
		req.Header.Del(name)
	}
	req.Header.Set("Content-Type", "application/x-git-upload-pack-request")
	req.Header.Set("Git-Protocol", "version=2")
	event := &record.Event{
		Start: time.Now(), Peer: contract.GatewayPeer, Kind: record.KindHTTP, Host: x.event.Host, Port: x.event.Port,
		Method: req.Method, Path: req.Target, Rule: v.Rule, Private: v.route.Private, BytesUp: req.Length,
	}
	defer log.Record(event)

	swap := x.newSwap(ctx)
	r := swap.Apply(req, nil)
	if r == nil {
		event.Secrets = swap.Used
		r = log.Sending(event)
	}
	var resp *wire.Response
	if r == nil {
		resp, r = v.snapshot.Upstream.Send(ctx, upstream.Trip{
			Route: v.route, Secure: x.secure, Request: req, Interim: func(*wire.Response) {}, Sending: func() *refusal.Refusal { return nil },
		})
	}
	if r != nil {
		event.Refused(r)
		return nil, errors.New(x.session.p.parts.Secrets.Redact(r.Message))
	}
	defer resp.Close()
	event.Status = resp.Status
	if resp.Status != http.StatusOK || resp.Body == nil {
		return nil, fmt.Errorf("it answered a fetch with the status %d", resp.Status)
	}
	answer := x.req.Memory.NewBuffer(ctx)
	defer answer.Release()
	_, err := answer.Fill(resp.Body, limit)
	event.BytesDown = int64(len(answer.Bytes))
	if err != nil {
		return nil, errors.New("its answer was cut short")
	}
	return answer.Bytes, nil
}

// prepareLFS runs before the placeholders are swapped.
func (x *exchange) prepareLFS() {
	if x.swap.HasExclusive() {
		x.git.hidesTokens, x.git.authorization = true, x.req.Header.Get("Authorization")
		lfs.AskPlainly(x.req)
	}
}

// readGitAnswer notes what a push has done, and takes the server's tokens out of an LFS batch.
func (x *exchange) readGitAnswer(resp *wire.Response) error {
	if x.git.push != nil {
		x.git.push.Watch(resp, func(err error) {
			x.session.p.parts.Log.Warn("the branches of a push cannot be stored, so the next push to them may be refused", "error", err)
		})
	}
	if !x.git.hidesTokens {
		return nil
	}
	return lfs.ReplaceTokens(resp, x.verdict.dest.Host.String(), x.git.authorization, x.req.Memory.NewBuffer(x.ctx))
}
