package main

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/postern-sandbox/postern/internal/e2e"
)

// furnish gives e2e.RichName records of more types than A, and more text than a datagram holds.
func furnish(w dns.ResponseWriter, reply *dns.Msg) {
	question := reply.Question[0]
	if !strings.EqualFold(question.Name, e2e.RichName+".") {
		return
	}
	data := []string{"AAAA 2001:db8::1", "HTTPS 1 . alpn=h3", "MX 10 mail.example.test."}
	for i := range e2e.RichTexts {
		data = append(data, fmt.Sprintf("TXT %0100d", i))
	}
	for _, text := range data {
		if record := must(dns.NewRR(question.Name + " 60 " + text)); record.Header().Rrtype == question.Qtype {
			reply.Answer = append(reply.Answer, record)
		}
	}
	if w.RemoteAddr().Network() == "udp" {
		reply.Truncate(dns.MinMsgSize)
	}
}
