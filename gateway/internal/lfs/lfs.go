// Package lfs keeps the tokens that a Git LFS server issues for itself from the agent.
package lfs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

const (
	mediaType = "application/vnd.git-lfs+json"
	// maxBatch bounds an answer. git-lfs asks about 100 objects at a time, which takes under 1 MiB.
	maxBatch = 8 << 20
)

// batch is the part of a batch's answer that says where to send each object, and with what header.
type batch struct {
	Objects []struct {
		Actions map[string]struct {
			Href   string                     `json:"href"`
			Header map[string]json.RawMessage `json:"header"`
		} `json:"actions"`
	} `json:"objects"`
}

// AskPlainly keeps the server from compressing its answer to a call of the LFS API.
func AskPlainly(req *wire.Request) {
	if strings.Contains(req.Target, "/info/lfs/") {
		req.Header.Set("Accept-Encoding", "identity")
	}
}

// ReplaceTokens edits the answer to a batch, and leaves any other response alone. Where it
// tells the client to come back to host with an Authorization, that becomes own.
func ReplaceTokens(resp *wire.Response, host, own string, held *budget.Buffer) error {
	if resp.Status != http.StatusOK || resp.Body == nil || !strings.Contains(strings.ToLower(resp.Header.Get("Content-Type")), mediaType) {
		return nil
	}
	whole, err := held.Fill(resp.Body, maxBatch)
	if err != nil {
		return err
	} else if !whole {
		return fmt.Errorf("it is an answer of Git LFS of more than %d MiB", maxBatch>>20)
	}
	var answer batch
	if json.Unmarshal(held.Bytes, &answer) != nil {
		return errors.New("it is an answer of Git LFS, but not plain JSON")
	}
	replacement, _ := json.Marshal(own) // a string always encodes
	var pairs []string
	for token := range answer.tokensFor(host) {
		pairs = append(pairs, token, string(replacement))
	}
	// The edited answer is charged to the request too: own can be far longer than a token.
	text := string(held.Bytes)
	held.Bytes = held.Bytes[:0]
	if _, err := strings.NewReplacer(pairs...).WriteString(held, text); err != nil {
		return err
	}
	resp.Body, resp.Length = bytes.NewReader(held.Bytes), int64(len(held.Bytes))
	return nil
}

// tokensFor returns the Authorization values for host, as the JSON spells them.
func (b batch) tokensFor(host string) map[string]bool {
	tokens := map[string]bool{}
	for _, object := range b.Objects {
		for _, action := range object.Actions {
			if href, err := url.Parse(action.Href); err == nil && !strings.EqualFold(href.Hostname(), host) {
				continue
			}
			for name, value := range action.Header {
				if strings.EqualFold(name, "Authorization") && len(value) > len(`""`) && value[0] == '"' {
					tokens[string(value)] = true
				}
			}
		}
	}
	return tokens
}
