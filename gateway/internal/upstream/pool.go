package upstream

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/policy"
)

const (
	// idleTimeout is below the 60 s at which most load balancers close.
	idleTimeout = 45 * time.Second
	sweepEvery  = 5 * time.Second
	maxIdle     = 512
	maxShared   = 256
)

// origin includes the address, so that a connection is reused only by a request
// that may go to that very address.
type origin struct {
	dest             policy.Destination
	secure, viaProxy bool
	// forHTTP1 keeps the connections that asked for HTTP/1 apart.
	forHTTP1 bool
}

type idleConn struct {
	conn  *wire.Conn1
	since time.Time
}

// pool holds idle HTTP/1 connections and shared HTTP/2 clients.
type pool struct {
	mu    sync.Mutex
	idle  map[origin][]idleConn
	count int
	// sweeping is set while a sweep of the idle connections is due.
	sweeping bool
	clients  *simplelru.LRU[origin, *wire.Client2]
	// dialling has a channel for each first dial under way, which is closed at its end.
	dialling map[origin]chan struct{}
	closed   bool
}

func newPool() *pool {
	clients, _ := simplelru.NewLRU(maxShared, func(_ origin, client *wire.Client2) { go client.Retire() }) // fails only on a size below 1
	return &pool{idle: map[origin][]idleConn{}, clients: clients, dialling: map[origin]chan struct{}{}}
}

// take returns the latest idle connection that is still open, or nil.
func (p *pool) take(key origin) *wire.Conn1 {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle[key]) > 0 {
		conn := p.remove(key, len(p.idle[key])-1)
		if conn.Quiet() {
			return conn
		}
		conn.Close()
	}
	return nil
}

func (p *pool) put(key origin, conn *wire.Conn1) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || p.count >= maxIdle {
		conn.Close()
		return
	}
	p.count++
	p.idle[key] = append(p.idle[key], idleConn{conn, time.Now()})
	if !p.sweeping {
		p.sweeping = true
		time.AfterFunc(sweepEvery, p.sweep)
	}
}

// sweep closes the connections that have been idle for too long.
func (p *pool) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for key := range p.idle {
		for len(p.idle[key]) > 0 && time.Since(p.idle[key][0].since) >= idleTimeout {
			p.remove(key, 0).Close()
		}
		if len(p.idle[key]) == 0 {
			delete(p.idle, key)
		}
	}
	p.sweeping = p.count > 0
	if p.sweeping {
		time.AfterFunc(sweepEvery, p.sweep)
	}
}

func (p *pool) remove(key origin, at int) *wire.Conn1 {
	idle := p.idle[key][at]
	p.count--
	p.idle[key] = slices.Delete(p.idle[key], at, at+1)
	return idle.conn
}

func (p *pool) shared(key origin) *wire.Client2 {
	p.mu.Lock()
	defer p.mu.Unlock()
	client, ok := p.clients.Get(key)
	if ok && client.Silent() {
		p.clients.Remove(key) // its requests go on
		return nil
	}
	return client
}

// awaitDial waits for a dial of key that is under way. If there is none, others wait
// for the caller's, until it calls done.
func (p *pool) awaitDial(ctx context.Context, key origin) (done func()) {
	p.mu.Lock()
	ended, underWay := p.dialling[key]
	if !underWay {
		ended = make(chan struct{})
		p.dialling[key] = ended
	}
	p.mu.Unlock()
	if underWay {
		select {
		case <-ended:
		case <-ctx.Done():
		}
		return func() {}
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.dialling, key)
		close(ended)
	}
}

// share keeps client for key, unless another got there first; it returns the one kept.
func (p *pool) share(key origin, client *wire.Client2) *wire.Client2 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if earlier, ok := p.clients.Get(key); ok {
		return earlier
	}
	if p.closed {
		client.Retire()
	} else {
		p.clients.Add(key, client)
	}
	return client
}

func (p *pool) unshare(key origin) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.clients.Remove(key)
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.clients.Purge()
	for key := range p.idle {
		for len(p.idle[key]) > 0 {
			p.remove(key, 0).Close()
		}
	}
}
