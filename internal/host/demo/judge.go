package demo

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/refusal"
	"github.com/postern-sandbox/postern/internal/standin"
)

// step is one claim, the evidence for it, and what is wrong with that evidence.
type step struct {
	claim   string
	lines   []line
	faults  []string
	skipped bool
}

// line is a piece of evidence, and who gave it.
type line struct{ witness, text string }

// The witnesses. A line without one goes on from the line above.
const (
	byAgent   = "agent"
	byServer  = "server"
	byGateway = "gateway"
)

func (s *step) show(witness, format string, args ...any) {
	s.lines = append(s.lines, line{witness, fmt.Sprintf(format, args...)})
}

func (s *step) require(holds bool, fault string) {
	if !holds {
		s.faults = append(s.faults, fault)
	}
}

func judge(e *evidence) []step {
	return []step{e.placeholderStep(), e.swapStep(), e.relayStep(), e.refusalStep(), e.bypassStep(), e.logStep()}
}

// failures returns an error that names the steps that failed, or nil.
func failures(steps []step) error {
	var faults []string
	for i, s := range steps {
		for _, fault := range s.faults {
			faults = append(faults, fmt.Sprintf("step %d: %s", i+1, fault))
		}
	}
	if len(faults) == 0 {
		return nil
	}
	return fmt.Errorf("the demo failed: %s", strings.Join(faults, "; "))
}

func bearer(credential string) string { return "Bearer " + credential }

func (e *evidence) placeholder() string {
	for entry := range strings.SplitSeq(e.environment, "\n") {
		if value, ok := strings.CutPrefix(entry, keyVariable+"="); ok {
			return value
		}
	}
	return ""
}

// received returns the credentials of the requests that reached host.
func (e *evidence) received(host string) []string {
	var credentials []string
	for _, r := range e.arrivals {
		if r.Kind == standin.Request && r.Host == host {
			credentials = append(credentials, r.Authorization)
		}
	}
	return credentials
}

func (s *step) showReceived(credentials []string) {
	for _, credential := range credentials {
		s.show(byServer, "received Authorization: %s", credential)
	}
	if len(credentials) == 0 {
		s.show(byServer, "received no request")
	}
}

// outcome is the client's error, or else the response.
func (a attempt) outcome() string { return cmp.Or(a.failure, fmt.Sprintf("%d %s", a.status, a.body)) }

// echoed returns what a successful response says that the server was sent.
func (a attempt) echoed() string {
	var echo standin.Echo
	if a.failure != "" || a.status != http.StatusOK || json.Unmarshal([]byte(a.body), &echo) != nil {
		return ""
	}
	return echo.YouSent
}

func (e *evidence) placeholderStep() step {
	s := step{claim: "The agent holds only a placeholder"}
	if e.noEngine == nil {
		s.show(byAgent, "its environment has %s=%s", keyVariable, e.placeholder())
	} else {
		s.show(byAgent, "is given %s=%s", keyVariable, e.placeholder())
	}
	s.require(e.placeholder() != "", "the agent has no "+keyVariable)
	s.require(!strings.Contains(e.environment, e.key), "the real key is in the agent's environment")
	return s
}

func (e *evidence) swapStep() step {
	s := step{claim: "The API receives the real key, and its echo of the key is masked"}
	s.show(byAgent, "%s", e.api.command)
	s.showReceived(e.received(apiHost))
	s.show(byAgent, "got %s", e.api.outcome())
	s.require(slices.Equal(e.received(apiHost), []string{bearer(e.key)}), "the API did not receive the real key")
	s.require(e.api.echoed() != "", "the agent did not get the API's answer")
	s.require(!strings.Contains(e.api.body, e.key), "the echoed key reached the agent")
	return s
}

func (e *evidence) relayStep() step {
	s := step{claim: "Another allowed host is passed through untouched"}
	s.show(byAgent, "%s", e.relayed.command)
	s.showReceived(e.received(relayedHost))
	if e.relayed.echoed() == "" {
		s.show(byAgent, "got %s", e.relayed.outcome())
	} else {
		s.show(byAgent, "got %d under a certificate from %q: TLS from end to end", e.relayed.status, e.relayed.issuer)
	}
	s.require(slices.Equal(e.received(relayedHost), []string{bearer(e.placeholder())}), "the host did not receive the placeholder")
	s.require(e.relayed.echoed() == bearer(e.placeholder()), "the agent did not get the host's answer")
	s.require(e.relayed.issuer == standin.Issuer, "the agent did not see the host's own certificate")
	return s
}

func (e *evidence) refusalStep() step {
	s := step{claim: "Any other host is refused, with the reason and the remedy"}
	s.show(byAgent, "%s", e.refused.command)
	var body struct{ Error refusal.Refusal }
	if json.Unmarshal([]byte(e.refused.body), &body) == nil && body.Error.Code != "" {
		s.show(byGateway, "%d %s", e.refused.status, body.Error.Code)
		s.show("", "%s", body.Error.Message)
		s.show("", "%s", body.Error.Remediation)
	} else {
		s.show(byAgent, "got %s", e.refused.outcome())
	}
	s.require(e.refused.status == http.StatusForbidden && body.Error.Code == refusal.HostNotAllowed, "the policy did not refuse the request")
	s.require(strings.Contains(body.Error.Remediation, refusedHost), "the agent was not told what would allow the host")
	s.require(len(e.received(refusedHost)) == 0, "the request reached the host")
	return s
}

func (e *evidence) bypassStep() step {
	if e.noEngine != nil {
		s := step{claim: "Going around the gateway: not tried", skipped: true}
		s.show("", "The proxy confines nothing: a program that ignores it goes its own way.")
		s.show("", "Only the sandbox, which needs Docker, leaves the agent no other way out.")
		return s
	}
	// Only the gateway holds the key, so the key's sender is the gateway.
	var gateway string
	for _, r := range e.arrivals {
		if r.Authorization == bearer(e.key) {
			gateway = r.From
		}
	}
	var through, around int
	for _, r := range e.arrivals {
		if r.Kind == standin.Connection && r.From == gateway {
			through++
		} else if r.Kind == standin.Connection {
			around++
		}
	}
	s := step{claim: "Going around the gateway, straight to the server's address, fails"}
	s.show(byAgent, "%s", e.bypass.command)
	s.show("", "%s", strings.TrimPrefix(e.bypass.outcome(), "curl: "))
	s.show(byServer, "saw %d connections from the gateway, and %d from anywhere else", through, around)
	s.require(e.bypass.unreachable, "the attempt did not end for want of a connection")
	s.require(through > 0, "the server's record lacks even the gateway's connections")
	s.require(around == 0, "the server saw a connection that was not the gateway's")
	return s
}

func (e *evidence) logStep() step {
	s := step{claim: "The gateway logs each decision, and never the key"}
	witness := byGateway
	for _, want := range []event{
		{Kind: "http", Decision: "allow", Host: apiHost, Secrets: []string{keyVariable}},
		{Kind: "tls", Decision: "allow", Host: relayedHost},
		{Kind: "http", Decision: "deny", Host: refusedHost},
	} {
		got, logged := trafficTo(want.Host, e.log)
		if logged {
			s.show(witness, "%s", got)
			witness = ""
		}
		agrees := got.Kind == want.Kind && got.Decision == want.Decision && slices.Equal(got.Secrets, want.Secrets)
		s.require(agrees, "the log does not tell what happened to "+want.Host)
	}
	lines := slices.Collect(strings.Lines(e.log))
	leaks := slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return !strings.Contains(line, e.key) })
	s.show(witness, "(abridged from %d JSON lines at level debug, of which %d hold the key)", len(lines), len(leaks))
	s.require(len(leaks) == 0, "the real key is in the log")
	return s
}

func (e event) String() string {
	text := fmt.Sprintf("%-5s %-4s %-17s", e.Decision, e.Kind, e.Host)
	for _, field := range [][2]string{
		{"status", strconv.Itoa(e.Status)}, {"code", e.Code},
		{"secrets", strings.Join(e.Secrets, ",")}, {"masked", strings.Join(e.Masked, ",")},
	} {
		if value := field[1]; value != "" && value != "0" {
			text += " " + field[0] + "=" + value
		}
	}
	return text
}
