// Package core puts a gateway together, and is what the rest of the process talks to. It
// applies setups and serves the operator. The traffic itself is package pipeline's.
package core

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/approval"
	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/ca"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/gitpush"
	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/gateway/internal/metrics"
	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/gateway/internal/nameserver"
	"github.com/postern-sandbox/postern/gateway/internal/pause"
	"github.com/postern-sandbox/postern/gateway/internal/pipeline"
	"github.com/postern-sandbox/postern/gateway/internal/quota"
	"github.com/postern-sandbox/postern/gateway/internal/snapshot"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Options says where a Gateway runs.
type Options struct {
	// StateDir holds the CA, the record and the counts.
	StateDir string
	// LoginsDir holds the logins and the list of created branches, which other gateways may share. The default is a folder in StateDir.
	LoginsDir string
	// Log gets a copy of the record's lines. It must be safe for concurrent use, and not block.
	Log io.Writer
	// Local describes the gateway's surroundings. The default is dial.InContainer.
	Local *dial.Local
	// Open makes the connections that the policy has approved. The default is dial.TCP.
	Open dial.Func
	// Now is the clock of tokens. The default is time.Now.
	Now func() time.Time
}

// Gateway refuses all traffic until the first Apply.
type Gateway struct {
	*pipeline.Pipeline
	// Parts is what the pipeline was made of.
	Parts pipeline.Parts

	compiler  snapshot.Compiler
	questions *approval.Queue
	metrics   *metrics.Metrics
	record    *record.Writer
	stop      context.CancelFunc
	applying  sync.Mutex
}

// New opens the gateway's state, and makes what is missing.
func New(options Options) (g *Gateway, err error) {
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
	logins, err := mint.OpenStore(options.StateDir, options.LoginsDir)
	if err != nil {
		return nil, err
	}
	authority, err := ca.Open(options.StateDir, time.Now)
	if err != nil {
		return nil, err
	}

	ctx, stop := context.WithCancel(context.Background())
	g = &Gateway{metrics: metrics.New(), stop: stop}
	g.record = &record.Writer{Dir: filepath.Join(options.StateDir, record.Dir), Failed: func(err error) {
		slog.New(slog.NewJSONHandler(options.Log, nil)).Error(
			"the record cannot be written, so `postern logs` lacks what follows, and requests with secrets are refused", "error", err)
	}}
	secrets := mask.NewRegistry()
	log := eventlog.New(g.record.Append, options.Log, secrets.Redact)
	log.Count = g.metrics.Count
	g.questions = approval.OpenQueue(options.StateDir, func(q control.Question) {
		log.Warn("waiting for approval", "name", q.ID, "host", q.String())
	})
	g.Parts = pipeline.Parts{
		Log: log, Secrets: secrets, Authority: authority, Approver: g.questions, Branches: gitpush.BranchesIn(logins),
		Book:   nameserver.NewBook(time.Now),
		Meter:  quota.NewMeter(filepath.Join(options.StateDir, quota.Dir), time.Now),
		Memory: budget.New(gatewayconf.SharedMemory),
		Pause:  pause.Open(ctx, options.StateDir),
	}
	g.compiler = snapshot.Compiler{
		Local: options.Local, Open: options.Open, Log: log, Book: g.Parts.Book, Memory: g.Parts.Memory, Paused: g.Parts.Pause.Refusal,
		Vault: &mint.Vault{Dir: logins, Now: options.Now, Learn: secrets.Learn, Renewed: g.renewed},
	}
	closed, err := g.compiler.Compile(snapshot.Closed())
	if err != nil {
		stop()
		return nil, err
	}
	g.Pipeline = pipeline.New(ctx, g.Parts, closed)
	g.addGauges()
	return g, nil
}

// Apply puts setup in force for every request from now on, on open connections too,
// and closes those that it no longer allows. After an error the old one stays.
func (g *Gateway) Apply(setup contract.Setup) error {
	g.applying.Lock()
	defer g.applying.Unlock()
	next, err := g.compiler.Compile(setup)
	if err != nil {
		return g.redacted(err)
	}
	g.Parts.Secrets.Configure(next.Values, next.KeyIDs...)
	g.Parts.Log.SetLevel(next.Level)
	for _, source := range next.Sources {
		source.Activate()
	}
	g.Replace(next)
	for _, warning := range next.Warnings {
		g.Logger().Warn(warning)
	}
	return nil
}

// Logger returns the redacting logger, which all in the process must use.
func (g *Gateway) Logger() *slog.Logger { return g.Parts.Log.Logger }

// Record writes an event of traffic that does not pass the pipeline.
func (g *Gateway) Record(event *record.Event) { g.Parts.Log.Record(event) }

// Watch puts a connection that does not pass the pipeline under the pause. Call release
// when it has ended. With a refusal, the caller must carry nothing over it.
func (g *Gateway) Watch(conn net.Conn) (release func(), _ *refusal.Refusal) {
	_, stop, r := g.Parts.Pause.Enter(conn)
	return func() { stop() }, r
}

// TrustBundle returns the public roots, the sandbox's CA and the extra roots as PEM.
func (g *Gateway) TrustBundle() []byte {
	public, err := os.ReadFile(contract.SystemBundle)
	if err == nil {
		public = append(public, '\n')
	}
	return slices.Concat(public, []byte(contract.AddedRootsLine), g.Parts.Authority.CertificatePEM(), []byte(g.Current().ExtraRoots))
}

// Close ends every connection and makes each Serve method return nil.
func (g *Gateway) Close() error {
	g.stop()
	g.Wait()
	g.Current().Retire()
	g.compiler.Vault.Close()
	return errors.Join(g.questions.Close(), g.record.Close())
}

func (g *Gateway) renewed(name string, err error) {
	g.metrics.Renewed(name, err)
	if err != nil {
		g.Logger().Warn("a token could not be renewed", "name", name, "error", err)
	}
}

func (g *Gateway) redacted(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(g.Parts.Secrets.Redact(err.Error()))
}
