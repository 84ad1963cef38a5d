// Package resolve looks names up for the gateway and, through it, for the agent.
package resolve

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/miekg/dns"
	"golang.org/x/sync/singleflight"

	"github.com/postern-sandbox/postern/internal/policy"
)

const (
	maxCached  = 4096
	maxAliases = 8
	fixedTTL   = 5 // seconds: a reload may change such an address
)

// ErrNoSuchHost says that a name does not exist.
var ErrNoSuchHost = errors.New("no such host")

// Resolver is a caching stub resolver. It is safe for concurrent use.
type Resolver struct {
	upstreams []string
	search    []string
	// system is set when the machine's own configuration, with its hosts file, is in use.
	system bool
	fixed  func(name string) (netip.Addr, bool)

	cache     *lru.Cache[dns.Question, Result]
	inFlight  singleflight.Group
	sockets   chan struct{}
	preferred atomic.Int32 // the upstream that answered last
}

// New returns a resolver that asks upstreams, or the machine's own if there are
// none. fixed gives the names that are never looked up.
func New(upstreams []string, fixed func(name string) (netip.Addr, bool)) *Resolver {
	r := &Resolver{upstreams: upstreams, system: len(upstreams) == 0, fixed: fixed, sockets: make(chan struct{}, maxSockets)}
	r.cache, _ = lru.New[dns.Question, Result](maxCached) // fails only on a size below 1
	if !r.system {
		return r
	}
	if conf, err := dns.ClientConfigFromFile("/etc/resolv.conf"); err == nil {
		for _, server := range conf.Servers {
			r.upstreams = append(r.upstreams, net.JoinHostPort(server, conf.Port))
		}
		r.search = conf.Search
	}
	return r
}

// Result is the answer to one question. Its records must not be changed.
type Result struct {
	Missing bool // the name does not exist
	Records []dns.RR
	Expires time.Time
}

// Addrs returns the addresses in the result.
func (r Result) Addrs() []netip.Addr {
	var addrs []netip.Addr
	for _, record := range r.Records {
		var ip net.IP
		switch record := record.(type) {
		case *dns.A:
			ip = record.A
		case *dns.AAAA:
			ip = record.AAAA
		}
		if addr, ok := netip.AddrFromSlice(ip); ok {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs
}

// Addrs returns a name's IPv4 addresses, or its IPv6 addresses if it has no other.
func (r *Resolver) Addrs(ctx context.Context, name string) ([]netip.Addr, error) {
	result, err := r.Host(ctx, name)
	for _, domain := range r.search {
		if err == nil && result.Missing && !strings.Contains(name, ".") {
			result, err = r.Host(ctx, name+"."+strings.Trim(domain, "."))
		}
	}
	if addrs := result.Addrs(); err != nil || len(addrs) > 0 {
		return addrs, err
	}
	return nil, ErrNoSuchHost
}

// Host returns the records behind Addrs.
func (r *Resolver) Host(ctx context.Context, name string) (Result, error) {
	if addr, ok := r.fixed(name); ok {
		return fixedResult(name, addr), nil
	}
	result, err := r.Query(ctx, name, dns.TypeA)
	if err == nil && !result.Missing && len(result.Addrs()) == 0 {
		return r.Query(ctx, name, dns.TypeAAAA)
	}
	return result, err
}

// Query returns a name's records of one type, with the aliases that lead to them.
func (r *Resolver) Query(ctx context.Context, name string, qtype uint16) (Result, error) {
	if _, ok := r.fixed(name); ok {
		return Result{}, nil
	}
	question := dns.Question{Name: dns.Fqdn(name), Qtype: qtype, Qclass: dns.ClassINET}
	if cached, ok := r.cache.Get(question); ok && time.Now().Before(cached.Expires) {
		return cached, nil
	}
	// The lookup is shared, so it outlives a caller that gives up.
	shared := r.inFlight.DoChan(question.String(), func() (any, error) { return r.lookup(question) })
	select {
	case <-ctx.Done():
		return Result{}, context.Cause(ctx)
	case outcome := <-shared:
		result, _ := outcome.Val.(Result)
		return result, outcome.Err
	}
}

func (r *Resolver) lookup(question dns.Question) (Result, error) {
	name := strings.TrimSuffix(question.Name, ".")
	if question.Qtype == dns.TypeA && (r.system || name == policy.HostMachine) {
		if addrs := FromHostsFile(name); len(addrs) > 0 {
			return fixedResult(name, addrs[0]), nil
		}
	}
	result, err := r.follow(question)
	size := 0
	for _, record := range result.Records {
		size += dns.Len(record)
	}
	if err == nil && size <= 4<<10 {
		r.cache.Add(question, result)
	}
	return result, err
}

// follow keeps only the records on the chain from the name, and asks again where
// an upstream left the chain unfinished.
func (r *Resolver) follow(question dns.Question) (Result, error) {
	var result Result
	ttl := uint32(time.Hour / time.Second)
	for aliases := 0; ; {
		asked := question.Name
		reply, err := r.exchange(question)
		if err != nil {
			return Result{}, err
		}
		for question.Qtype != dns.TypeCNAME {
			alias := recordsOf(reply, question.Name, dns.TypeCNAME)
			if len(alias) == 0 {
				break
			}
			record, ok := alias[0].(*dns.CNAME)
			aliases++
			if !ok || aliases > maxAliases {
				return Result{}, fmt.Errorf("it leads through more than %d aliases", maxAliases)
			}
			result.Records, question.Name = append(result.Records, record), record.Target
		}
		final := recordsOf(reply, question.Name, question.Qtype)
		result.Records, result.Missing = append(result.Records, final...), reply.Rcode == dns.RcodeNameError
		if len(final) == 0 && !result.Missing && question.Name != asked {
			continue
		}
		if len(final) == 0 {
			ttl = fixedTTL
		}
		for _, record := range result.Records {
			ttl = min(ttl, record.Header().Ttl)
		}
		result.Expires = time.Now().Add(time.Duration(ttl) * time.Second)
		return result, nil
	}
}

func recordsOf(reply *dns.Msg, name string, rrtype uint16) []dns.RR {
	return slices.DeleteFunc(slices.Clone(reply.Answer), func(record dns.RR) bool {
		return record.Header().Rrtype != rrtype || !strings.EqualFold(record.Header().Name, name)
	})
}

func fixedResult(name string, addr netip.Addr) Result {
	header := dns.RR_Header{Name: dns.Fqdn(name), Rrtype: dns.TypeA, Class: dns.ClassINET}
	var record dns.RR = &dns.A{Hdr: header, A: addr.AsSlice()}
	if addr.Is6() {
		header.Rrtype = dns.TypeAAAA
		record = &dns.AAAA{Hdr: header, AAAA: addr.AsSlice()}
	}
	return Result{Records: []dns.RR{record}, Expires: time.Now().Add(fixedTTL * time.Second)}
}

// FromHostsFile returns a name's IPv4 addresses in the machine's hosts file.
func FromHostsFile(name string) []netip.Addr {
	// Go's resolver reads the hosts file first. With no way to dial, that is all it reads.
	offline := net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return nil, errors.ErrUnsupported
	}}
	addrs, _ := offline.LookupNetIP(context.Background(), "ip4", name)
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	return addrs
}
