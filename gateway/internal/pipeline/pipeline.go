// Package pipeline is the way of every connection through the gateway:
//
//	accept -> name it -> policy -> refuse, relay, or intercept and judge each request
//
// Both doors lead into it, and all of it shares one policy, one dialer and one log.
package pipeline

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/metrics"
	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/gateway/internal/nameserver"
	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/internal/contract"
)

// heldBodies bounds the memory of all bodies held for inspection.
const heldBodies = 128 << 20

// Options says where a Pipeline runs.
type Options struct {
	// StateDir holds the CA.
	StateDir string
	// LoginsDir holds the logins, which other gateways may share. The default is a folder in StateDir.
	LoginsDir string
	Log       io.Writer
	// Local describes the gateway's surroundings. The default is dial.InContainer.
	Local *dial.Local
	// Open makes the connections that the policy has approved. The default is dial.TCP.
	Open dial.Func
	// Now is the clock of tokens. The default is time.Now.
	Now func() time.Time
}

// Pipeline carries a sandbox's traffic. It refuses all of it until the first Apply.
type Pipeline struct {
	options   Options
	log       *eventlog.Log
	authority *ca.Authority
	book      *nameserver.Book
	meter     *quota.Meter
	budget    *budget.Budget
	vault     *mint.Vault
	desk      *approval.Desk
	metrics   *metrics.Metrics
	spell     atomic.Pointer[spell]
	known     knownValues

	applying sync.Mutex
	current  atomic.Pointer[setting]
	flows    flows
	// open counts connections and HTTP/2 requests; turnedAway, those over the limit.
	open, turnedAway atomic.Int64

	ctx  context.Context
	stop context.CancelFunc
	// running is read-locked by each connection, so that Close can wait for their events.
	running sync.RWMutex
}

// New opens the CA, or makes it.
func New(options Options) (p *Pipeline, err error) {
	if options.Local == nil {
		if options.Local, err = dial.InContainer(); err != nil {
			return nil, err
		}
	}
	if options.Open == nil {
		options.Open = dial.TCP
	}
	if options.Now == nil {
		options.Now = time.Now
	}
	p = &Pipeline{
		options: options, book: nameserver.NewBook(time.Now),
		meter: quota.NewMeter(time.Now), budget: budget.New(heldBodies),
	}
	p.known.configure(nil)
	p.log = eventlog.New(options.Log, p.known.masks.Load)
	p.desk, p.metrics = &approval.Desk{Asked: p.asked}, metrics.New()
	p.log.Count = p.metrics.Count
	p.addGauges()
	logins, err := mint.OpenStore(options.StateDir, options.LoginsDir)
	if err != nil {
		return nil, err
	}
	p.vault = &mint.Vault{Dir: logins, Now: options.Now, Learn: p.known.learn, Renewed: p.renewed}
	if p.authority, err = ca.Open(options.StateDir, time.Now); err != nil {
		return nil, err
	}
	closed, err := p.compile(closedSetup())
	if err != nil {
		return nil, err
	}
	p.current.Store(closed)
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.restorePause()
	return p, nil
}

// Apply puts setup in force for every request from now on, on open connections too,
// and closes those that it no longer allows. After an error the old one stays.
func (p *Pipeline) Apply(setup contract.Setup) error {
	p.applying.Lock()
	defer p.applying.Unlock()
	old := p.current.Load()
	next, err := p.compile(setup)
	if err != nil {
		return p.redacted(err)
	}
	p.known.configure(next.values)
	p.log.SetLevel(next.level)
	for _, source := range next.sources {
		source.Activate()
	}
	p.current.Store(next)
	close(old.replaced)
	old.upstream.Close()
	p.flows.review(next)
	for _, warning := range next.warnings {
		p.log.Warn(warning)
	}
	return nil
}

// Logger returns the redacting logger, which all in the process must use.
func (p *Pipeline) Logger() *slog.Logger { return p.log.Logger }

// Record writes an event of traffic that takes another way through the gateway.
func (p *Pipeline) Record(event *eventlog.Event) { p.log.Record(event) }

// TrustBundle returns the public roots, the sandbox's CA and the extra roots as PEM.
func (p *Pipeline) TrustBundle() []byte {
	return slices.Concat(publicRoots(), []byte(contract.AddedRootsLine), p.authority.CertificatePEM(), []byte(p.current.Load().extraRoots))
}

// Close ends every connection and makes each Serve method return nil.
func (p *Pipeline) Close() error {
	p.stop()
	p.running.Lock()
	defer p.running.Unlock()
	p.current.Load().upstream.Close()
	p.vault.Close()
	return nil
}

// accept serves each connection of l until l or the pipeline is closed.
func (p *Pipeline) accept(l net.Listener, peer string, serve func(*connection)) error {
	defer context.AfterFunc(p.ctx, func() { _ = l.Close() })()
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			go p.admit(conn, peer, serve)
		case p.ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default: // out of descriptors, which passes
			p.log.Warn("cannot accept a connection", "error", err)
			time.Sleep(250 * time.Millisecond)
		}
	}
}
