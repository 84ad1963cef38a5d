// Package reach finds where a request tells its server to reach other hosts, and has each
// of them judged. It reads queries, forms, JSON and the messages of a WebSocket in one pass.
// Where servers read something differently, every reading counts or the request is refused.
package reach

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	// maxNoted bounds the hosts, and the unnamed things, of one request.
	maxNoted = 256
	// maxPassed bounds the bytes of URLs that are kept for a reload. Of further ones only the
	// host is kept, and a reload then asks whether the server may reach every path there.
	maxPassed = 1 << 20
	// remoteSize is the memory of a kept URL, without its host and path.
	remoteSize = 512
)

// Judge decides for a Checker, by the policy that is in force at each call.
type Judge interface {
	Policy() *policy.Policy
	// Remote returns nil if the server may reach remote. It may wait for the operator.
	Remote(remote policy.Remote) *refusal.Refusal
}

// Checker checks one request, with all that follows it on a WebSocket.
type Checker struct {
	judge  Judge
	ctx    context.Context
	memory *budget.Share
	// later holds the limits that have yet to see the body, or the WebSocket's messages.
	later []*check

	mu sync.Mutex // guards what follows, which a reload and the log read
	// targets has each host that the request has named.
	targets []pattern.Target
	unnamed []string
	// passed has each remote that was judged and allowed, and passedSize is their memory.
	passed     map[remoteKey]policy.Remote
	passedSize int
	// ifClosed and ifStrict are the refusals of what passed only because the policy allowed
	// unnamed hosts, or unread requests.
	ifClosed, ifStrict *refusal.Refusal
}

// remoteKey is a policy.Remote that can be compared.
type remoteKey struct {
	target        pattern.Target
	methods, path string
	hasUser       bool
}

// NewChecker returns a checker that stops waiting for memory when ctx ends.
func NewChecker(ctx context.Context, judge Judge, memory *budget.Share) *Checker {
	return &Checker{judge: judge, ctx: ctx, memory: memory, passed: map[remoteKey]policy.Remote{}}
}

// Noted returns the hosts that the request named, and what in it opened hosts without naming them.
func (c *Checker) Noted() (hosts, unnamed []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, target := range c.targets {
		if host := (policy.Remote{Target: target}).Host(); !slices.Contains(hosts, host) { // ports 80 and 443 look the same
			hosts = append(hosts, host)
		}
	}
	return hosts, slices.Clone(c.unnamed)
}

// Review refuses an open request if now refuses what it has had the server reach.
func (c *Checker) Review(now *policy.Policy, approved []policy.Subject) *refusal.Refusal {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.ifClosed != nil && !now.AllowsUnnamed():
		return c.ifClosed
	case c.ifStrict != nil && !now.AllowsUnread():
		return c.ifStrict
	}
	for _, remote := range c.passed {
		if r := now.Reach(remote, approved).Refusal; r != nil {
			return &refusal.Refusal{
				Code: refusal.ReachNotAllowed, Rule: r.Rule, Remediation: r.Remediation,
				Message: fmt.Sprintf("the request was stopped: it told the server to reach %s, and %s", remote.Host(), r.Message),
			}
		}
	}
	return nil
}

// check is one limit's part in a Checker.
type check struct {
	*Checker
	limit *policy.ReachLimit
	root  *node
	// request is the method and path, for refusals.
	request string
	// kept is charged with the remotes that passed, and with the most that a walker has held.
	kept *budget.Buffer
	paid int
}

func (c *check) newWalker() *walker { return newWalker(c.root, c.found, c.pay) }

// pay allows for a few copies of a value, such as its decoded form.
func (c *check) pay(size int) error {
	const copies = 4
	if size <= max(c.paid, maxValue) {
		return nil
	}
	due := size - c.paid
	c.paid = size
	return c.kept.Charge(int64(copies * due))
}

// settle turns the error of a reader into a refusal, or into nil if the request may pass unread.
func (c *check) settle(err error) *refusal.Refusal {
	if r, isRefusal := errors.AsType[*refusal.Refusal](err); isRefusal || err == nil {
		return r
	}
	r := shown(c.limit.Unreadable(err))
	if !c.judge.Policy().AllowsUnread() {
		return r
	}
	c.noteUnnamed("unread", nil, r)
	return nil
}

func (c *check) found(f finding) error {
	if r := c.judgeFinding(f); r != nil {
		return r
	}
	return nil
}

func (c *check) judgeFinding(f finding) *refusal.Refusal {
	var remotes []policy.Remote
	var err error
	switch {
	case f.As == gatewayconf.AsUnnamed, f.value == "*" && f.As == gatewayconf.AsHost:
		return c.judgeUnnamed(f)
	case f.As == gatewayconf.AsURL:
		remotes, err = parseURL(f.value, f.isCut)
	case f.As == gatewayconf.AsText:
		remotes, err = parseLinks(f.value, f.isCut, c.pay)
		remotes = slices.DeleteFunc(remotes, c.isLocal)
	default:
		remotes, err = parseHosts(f.value, f.As == gatewayconf.AsDomain)
	}
	if err != nil && !f.AllowsNamed() {
		return c.settle(fmt.Errorf("at %s, %w", f.where, err))
	}
	for _, remote := range remotes {
		remote.Methods = f.Sends
		if r := c.judgeRemote(f, remote); r != nil {
			return r
		}
	}
	return nil
}

// isLocal reports whether a link in a text means something only on the reader's own network.
func (c *check) isLocal(remote policy.Remote) bool {
	return remote.Target.Name == "" && c.judge.Policy().Classify(remote.Target.Prefix.Addr()) != policy.Public
}

func (c *check) judgeRemote(f finding, remote policy.Remote) *refusal.Refusal {
	before := c.judge.Policy()
	var r *refusal.Refusal
	if !f.AllowsNamed() {
		r = c.judge.Remote(remote)
	}
	remote.Target.Name = strings.Clone(remote.Target.Name) // or it would keep the whole value in memory
	hasRoom := c.noteTarget(remote.Target)
	switch {
	case r != nil:
		return shown(f.Named(remote, f.where, r))
	case !hasRoom:
		return c.settle(fmt.Errorf("it names more than %d hosts", maxNoted))
	case f.AllowsNamed():
		return nil
	}
	r = c.settle(c.kept.Charge(int64(c.notePassed(remote))))
	if r == nil && c.judge.Policy() != before { // that reload's Review may have come too early to see remote
		return c.judgeRemote(f, remote)
	}
	return r
}

var listIndex = regexp.MustCompile(`\[\d+\]`)

func (c *check) judgeUnnamed(f finding) *refusal.Refusal {
	what := cmp.Or(f.where, c.request)
	name := listIndex.ReplaceAllString(what, "")
	if f.tests() && !f.byName {
		name = refusal.Excerpt(f.value)
		what = fmt.Sprintf("%q at %s", name, f.where)
	}
	if f.Allowed {
		c.noteUnnamed(name, nil, nil)
		return nil
	}
	r := shown(f.Unnamed(what))
	c.noteUnnamed(name, r, nil)
	if c.judge.Policy().AllowsUnnamed() {
		return nil
	}
	return r
}

func (c *Checker) noteTarget(target pattern.Target) (hasRoom bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	isKnown := slices.Contains(c.targets, target)
	if !isKnown && len(c.targets) < maxNoted {
		c.targets = append(c.targets, target)
		return true
	}
	return isKnown
}

// notePassed keeps remote for Review, and returns the memory that this adds.
func (c *Checker) notePassed(remote policy.Remote) (size int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := remoteKey{remote.Target, strings.Join(remote.Methods, " "), remote.Path, remote.HasUser}
	if _, isKnown := c.passed[key]; !isKnown && c.passedSize >= maxPassed {
		key.path, remote.Path = "", ""
	}
	if _, isKnown := c.passed[key]; isKnown {
		return 0
	}
	size = remoteSize + len(remote.Target.Name) + len(remote.Path)
	c.passed[key] = remote
	c.passedSize += size
	return size
}

func (c *Checker) noteUnnamed(name string, ifClosed, ifStrict *refusal.Refusal) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ifClosed, c.ifStrict = cmp.Or(c.ifClosed, ifClosed), cmp.Or(c.ifStrict, ifStrict)
	if len(c.unnamed) < maxNoted && !slices.Contains(c.unnamed, name) {
		c.unnamed = append(c.unnamed, name)
	}
}

// shown gives r the shape of a model provider's error. Their clients print only the
// message, so that holds the remedy too.
func shown(r *refusal.Refusal) *refusal.Refusal {
	type detail struct {
		Type string `json:"type"`
		refusal.Refusal
	}
	inner := detail{"permission_error", *r}
	inner.Message = "Postern: " + r.Message + ". " + r.Remediation
	body, _ := json.Marshal(struct { // strings always encode
		Type  string `json:"type"`
		Error detail `json:"error"`
	}{"error", inner})
	r.Reply = &refusal.Reply{Status: r.Status(), ContentType: "application/json", Body: append(body, '\n')}
	return r
}
