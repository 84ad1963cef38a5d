package resolve

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const (
	// tryTimeout lets a second upstream answer before a client's usual 5 s are over.
	tryTimeout = 2 * time.Second
	rounds     = 2
	maxSockets = 512
	// UDPSize is the EDNS size that crosses the internet unfragmented.
	UDPSize = 1232
)

// exchange asks each upstream in turn. The query is built anew, so it holds nothing
// of a client's but the name and the type.
func (r *Resolver) exchange(question dns.Question) (*dns.Msg, error) {
	select {
	case r.sockets <- struct{}{}:
		defer func() { <-r.sockets }()
	case <-time.After(tryTimeout):
		return nil, fmt.Errorf("%d other lookups are still waiting for an answer", maxSockets)
	}
	err := errors.New("there is no DNS server to ask")
	first := int(r.preferred.Load())
	for try := range rounds * len(r.upstreams) {
		at := (first + try) % len(r.upstreams)
		var reply *dns.Msg
		if reply, err = ask(r.upstreams[at], question); err == nil {
			r.preferred.Store(int32(at))
			return reply, nil
		}
	}
	return nil, err
}

func ask(upstream string, question dns.Question) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(question.Name, question.Qtype).SetEdns0(UDPSize, false)
	reply, _, err := (&dns.Client{Timeout: tryTimeout}).Exchange(query, upstream)
	if reply != nil && reply.Truncated {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: tryTimeout}).Exchange(query, upstream)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("the DNS server %s did not answer: %w", upstream, err)
	case reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError:
		return nil, fmt.Errorf("the DNS server %s answered %s", upstream, dns.RcodeToString[reply.Rcode])
	case len(reply.Question) != 1 || !strings.EqualFold(reply.Question[0].Name, question.Name):
		return nil, fmt.Errorf("the DNS server %s answered another question", upstream)
	}
	return reply, nil
}
