// Package nameserver answers a sandbox's DNS queries, and remembers its answers.
package nameserver

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/time/rate"

	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/resolve"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// inventedTTL is short, so that a name that was just allowed soon gets its true address.
const inventedTTL = 5 * time.Second

// proxiedTimeout is the wait for DNS before a name that the corporate proxy can resolve
// gets an invented address. Such networks often drop queries, and a client gives up after 5 s.
const proxiedTimeout = time.Second

// Server answers under one configuration.
type Server struct {
	Policy   *policy.Policy
	Resolver *resolve.Resolver
	Book     *Book
	Log      *eventlog.Log
	// Block is where invented addresses come from.
	Block netip.Prefix
	// Proxied reports whether a corporate proxy will resolve the name, if the gateway cannot.
	Proxied func(name string) bool
	// Paused returns the refusal of every query, or nil.
	Paused  func() *refusal.Refusal
	Limiter *rate.Limiter

	floodLogged atomic.Int64 // the second in which a query over the rate was last logged
}

// Answer replies to one query from peer.
func (s *Server) Answer(ctx context.Context, peer string, w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	size := dns.MinMsgSize
	edns := query.IsEdns0()
	if edns != nil {
		size = min(int(edns.UDPSize()), resolve.UDPSize)
		reply.SetEdns0(resolve.UDPSize, false)
	}
	if _, overTCP := w.LocalAddr().(*net.TCPAddr); overTCP {
		size = dns.MaxMsgSize
	}
	switch {
	case query.Opcode != dns.OpcodeQuery || len(query.Question) != 1:
		reply.Rcode = dns.RcodeNotImplemented
	case edns != nil && edns.Version() != 0:
		reply.Rcode = dns.RcodeBadVers
	default:
		s.judge(ctx, peer, query.Question[0], reply)
	}
	reply.Truncate(size)
	_ = w.WriteMsg(reply) // the client asks again
}

func (s *Server) judge(ctx context.Context, peer string, question dns.Question, reply *dns.Msg) {
	event := &record.Event{
		Start: time.Now(), Peer: peer, Kind: record.KindDNS,
		Host: strings.ToLower(strings.TrimSuffix(question.Name, ".")), QueryType: dns.Type(question.Qtype).String(),
	}
	if !s.Limiter.Allow() {
		reply.Rcode = dns.RcodeRefused
		explain(event, reply, &refusal.Refusal{
			Code: refusal.RateLimited, Rule: "egress.limits.dns_per_second",
			Message:     fmt.Sprintf("more than %.0f DNS queries a second; further ones this second are not logged", s.Limiter.Limit()),
			Remediation: policy.AskToChange("egress.limits.dns_per_second"),
		})
		if second := event.Start.Unix(); s.floodLogged.Swap(second) != second {
			s.Log.Record(event)
		}
		return
	}
	defer s.Log.Record(event)
	host, err := pattern.ParseHost(question.Name)
	if err != nil || host.Name == "" || question.Qclass != dns.ClassINET {
		reply.Rcode = dns.RcodeNameError
		explain(event, reply, policy.InvalidHost(fmt.Errorf("%q is not a host name on the internet", event.Host)))
		return
	}
	decision := s.Policy.Lookup(host.Name)
	event.Rule, decision.Refusal = decision.Rule, cmp.Or(s.Paused(), decision.Refusal)
	switch {
	case decision.Refusal != nil:
		explain(event, reply, decision.Refusal)
		if question.Qtype == dns.TypeA { // so that the client connects, and reads the refusal
			s.invent(host.Name, question, reply)
		}
	case question.Qtype == dns.TypeA:
		err = s.answerAddresses(ctx, host.Name, question, reply)
	case slices.Contains(forwardedTypes, question.Qtype):
		var result resolve.Result
		if result, err = s.Resolver.Query(ctx, host.Name, question.Qtype); err == nil {
			copyResult(result, question, reply)
		}
	}
	if err != nil {
		reply.Rcode = dns.RcodeServerFailure
		explain(event, reply, &refusal.Refusal{Code: refusal.UpstreamDNS, Message: err.Error(), Remediation: "Check dns.upstreams"})
	}
}

// Every other type gets an empty answer. That includes AAAA, since the link carries
// IPv4 only, and HTTPS and SVCB, whose keys would let a client hide its SNI.
var forwardedTypes = []uint16{
	dns.TypeCNAME, dns.TypeMX, dns.TypeTXT, dns.TypeSRV, dns.TypeNS, dns.TypeSOA, dns.TypePTR,
	dns.TypeCAA, dns.TypeNAPTR, dns.TypeSSHFP, dns.TypeTLSA, dns.TypeDS, dns.TypeDNSKEY,
}

func (s *Server) answerAddresses(ctx context.Context, name string, question dns.Question, reply *dns.Msg) error {
	if s.Proxied(name) {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, proxiedTimeout)
		defer cancel()
	}
	result, err := s.Resolver.Host(ctx, name)
	addrs := result.Addrs()
	// The client could not reach these through the link; the gateway will judge them.
	unroutable := func(addr netip.Addr) bool {
		return addr.Is6() || addr.IsLoopback() || s.Policy.Classify(addr) == policy.Forbidden
	}
	if name == policy.HostMachine || slices.ContainsFunc(addrs, unroutable) || len(addrs) == 0 && s.Proxied(name) {
		s.invent(name, question, reply)
		return nil
	}
	for _, addr := range addrs {
		s.Book.Remember(name, addr, time.Until(result.Expires))
	}
	copyResult(result, question, reply)
	return err
}

func (s *Server) invent(name string, question dns.Question, reply *dns.Msg) {
	reply.Answer = []dns.RR{&dns.A{
		Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: uint32(inventedTTL.Seconds())},
		A:   s.Book.Invent(s.Block, name).AsSlice(),
	}}
}

func copyResult(result resolve.Result, question dns.Question, reply *dns.Msg) {
	if result.Missing {
		reply.Rcode = dns.RcodeNameError
	}
	ttl := uint32(max(0, time.Until(result.Expires).Round(time.Second).Seconds()))
	for _, rr := range result.Records {
		rr = dns.Copy(rr)
		rr.Header().Ttl = ttl
		if strings.EqualFold(rr.Header().Name, question.Name) {
			rr.Header().Name = question.Name
		}
		reply.Answer = append(reply.Answer, rr)
	}
}

// explain puts a refusal in the log, and in the extended error that dig shows.
func explain(event *record.Event, reply *dns.Msg, r *refusal.Refusal) {
	event.Refused(r)
	if edns := reply.IsEdns0(); edns != nil {
		code := dns.ExtendedErrorCodeBlocked
		if r.Upstream() {
			code = dns.ExtendedErrorCodeNetworkError
		}
		text := fmt.Sprintf("%s: %.160s", r.Code, r.Remediation)
		edns.Option = append(edns.Option, &dns.EDNS0_EDE{InfoCode: code, ExtraText: text})
	}
}
