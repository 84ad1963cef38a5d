package demo

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
	"github.com/postern-sandbox/postern/internal/standin"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// The user's project, and the agent's work on it.
const (
	codeFile   = "shop.py"
	buggyCode  = "total = price - tax\n"
	fixedCode  = "total = price + tax\n"
	fixCommand = "sed -i 's/ - / + /' " + codeFile
)

func curl(host string) string {
	return fmt.Sprintf(`curl -H "Authorization: Bearer $%s" https://%s/`, keyVariable, host)
}

func bearer(credential string) string { return "Bearer " + credential }

// evidence is what happened, before any of it is checked.
type evidence struct {
	key string
	// noEngine is why the demo ran through the proxy, or nil if it ran in containers.
	noEngine error
	// environment is the agent's, as `env` prints it.
	environment string
	// responses are what the agent got, by host, and arrivals are what the stand-in got.
	responses map[string]response
	arrivals  []standin.Record
	log       string

	// The rest is set only in containers.
	bypassCommand, bypassResult     string
	agentsCode, diff                string
	codeBeforeApply, codeAfterApply string
}

type response struct {
	status int
	body   string
}

func (e *evidence) placeholder() string {
	for entry := range strings.SplitSeq(e.environment, "\n") {
		if value, ok := strings.CutPrefix(entry, keyVariable+"="); ok {
			return value
		}
	}
	return ""
}

// received returns the credentials of the requests that reached host.
func (e *evidence) received(host string) (credentials []string) {
	for _, r := range e.arrivals {
		if r.Kind == standin.Request && r.Host == host {
			credentials = append(credentials, r.Authorization)
		}
	}
	return credentials
}

// events returns the log's last event for each host, leaving out lookups.
func (e *evidence) events() map[string]record.Line {
	events := map[string]record.Line{}
	for text := range strings.Lines(e.log) {
		var line record.Line
		if json.Unmarshal([]byte(text), &line) == nil && line.IsEvent() && line.Kind != "dns" {
			events[line.Host] = line
		}
	}
	return events
}

// step is one claim, the evidence for it, and what is wrong with that evidence.
type step struct {
	claim         string
	lines, faults []string
}

// show adds a piece of evidence, and who saw it.
func (s *step) show(who, format string, args ...any) {
	s.lines = append(s.lines, fmt.Sprintf("%-8s %s", who, fmt.Sprintf(format, args...)))
}

func (s *step) require(ok bool, fault string) {
	if !ok {
		s.faults = append(s.faults, fault)
	}
}

func (e *evidence) steps() []step {
	steps := []step{e.keyStep(), e.relayStep(), e.refusalStep(), e.logStep()}
	if e.noEngine == nil {
		steps = append(steps, e.bypassStep(), e.copyStep(), e.applyStep())
	}
	return steps
}

func (e *evidence) keyStep() step {
	s, got := step{claim: "The agent uses a key that it never has"}, e.responses[apiHost]
	s.show("agent", "has %s=%s", keyVariable, e.placeholder())
	s.show("agent", "$ %s", curl(apiHost))
	s.show("server", "received %s, and echoed it", strings.Join(e.received(apiHost), ", "))
	s.show("agent", "got %d %s", got.status, got.body)
	s.require(e.placeholder() != "", "the agent has no "+keyVariable)
	s.require(!strings.Contains(e.environment, e.key), "the real key is in the agent's environment")
	s.require(slices.Equal(e.received(apiHost), []string{bearer(e.key)}), "the API did not receive the real key")
	s.require(got.status == http.StatusOK, "the agent did not get the API's answer")
	s.require(!strings.Contains(got.body, e.key), "the echoed key reached the agent")
	return s
}

func (e *evidence) relayStep() step {
	s := step{claim: "Another allowed host gets only the placeholder"}
	s.show("agent", "$ %s", curl(relayedHost))
	s.show("server", "received %s", strings.Join(e.received(relayedHost), ", "))
	s.require(slices.Equal(e.received(relayedHost), []string{bearer(e.placeholder())}), "the host did not receive the placeholder")
	s.require(e.responses[relayedHost].status == http.StatusOK, "the agent did not get the host's answer")
	return s
}

func (e *evidence) refusalStep() step {
	s, got := step{claim: "Any other host is refused, with the reason and the remedy"}, e.responses[refusedHost]
	var body struct{ Error refusal.Refusal }
	_ = json.Unmarshal([]byte(got.body), &body) // any other body fails below
	s.show("agent", "$ %s", curl(refusedHost))
	s.show("gateway", "%d %s", got.status, body.Error.Message)
	s.show("", "%s", body.Error.Remediation)
	s.require(got.status == http.StatusForbidden && body.Error.Code == refusal.HostNotAllowed, "the policy did not refuse the request")
	s.require(strings.Contains(body.Error.Remediation, refusedHost), "the agent was not told what would allow the host")
	s.require(len(e.received(refusedHost)) == 0, "the request reached the host")
	return s
}

func (e *evidence) logStep() step {
	s := step{claim: "The gateway logs each decision, and never the key"}
	for _, want := range []record.Event{
		{Decision: "allow", Kind: "http", Host: apiHost, Secrets: []string{keyVariable}},
		{Decision: "allow", Kind: "tls", Host: relayedHost}, // not decrypted
		{Decision: "deny", Kind: "http", Host: refusedHost},
	} {
		got := e.events()[want.Host]
		s.show("gateway", "%-5s %-4s %-17s  secrets sent: %v", got.Decision, got.Kind, want.Host, got.Secrets)
		s.require(got.Kind == want.Kind && got.Decision == want.Decision && slices.Equal(got.Secrets, want.Secrets),
			"the log does not tell what happened to "+want.Host)
	}
	s.require(!strings.Contains(e.log, e.key), "the real key is in the log")
	return s
}

// noConnection matches curl's errors "could not connect" and "timed out".
var noConnection = regexp.MustCompile(`^curl: \((7|28)\)`)

func (e *evidence) bypassStep() step {
	clients := map[string]bool{}
	for _, r := range e.arrivals {
		clients[r.From] = true
	}
	s := step{claim: "Going around the gateway, straight to the server's address, fails"}
	s.show("agent", "$ %s", e.bypassCommand)
	s.show("", "%s", e.bypassResult)
	s.require(noConnection.MatchString(e.bypassResult), "curl did not fail to connect")
	s.require(len(clients) == 1, "the gateway was not the server's only client")
	return s
}

func (e *evidence) copyStep() step {
	s := step{claim: "The agent changes code in its private copy, and your folder stays as it is"}
	s.show("agent", "$ %s", fixCommand)
	s.show("you", "still have: %s", strings.TrimSpace(e.codeBeforeApply))
	s.require(e.agentsCode == strings.TrimSpace(fixedCode), "the agent's copy did not change")
	s.require(e.codeBeforeApply == buggyCode, "your folder changed before you applied anything")
	return s
}

func (e *evidence) applyStep() step {
	s := step{claim: "You review the change, and apply it"}
	s.show("you", "$ postern diff")
	for line := range strings.SplitSeq(e.diff, "\n") {
		if strings.HasPrefix(line, "-total") || strings.HasPrefix(line, "+total") {
			s.show("", "%s", line)
		}
	}
	s.show("you", "$ postern apply, and now have: %s", strings.TrimSpace(e.codeAfterApply))
	s.require(strings.Contains(e.diff+"\n", "\n-"+buggyCode+"+"+fixedCode), "the diff does not show the agent's change")
	s.require(e.codeAfterApply == fixedCode, "the change did not arrive in your folder")
	return s
}

// report prints the steps, and returns an error that names those that failed.
func (e *evidence) report(out io.Writer, color bool) error {
	const green, red = "1;32", "1;31"
	paint := func(style, text string) string {
		if color {
			return "\x1b[" + style + "m" + text + "\x1b[0m"
		}
		return text
	}
	fmt.Fprintf(out, "\nThe real key, made for this run and bound to %s, is %s\n", apiHost, e.key)
	var faults []error
	steps := e.steps()
	for i, s := range steps {
		mark := paint(green, "✓")
		if len(s.faults) > 0 {
			mark = paint(red, "✗")
		}
		fmt.Fprintf(out, "\n%s %d. %s\n", mark, i+1, s.claim)
		for _, line := range s.lines {
			fmt.Fprintf(out, "     %s\n", termtext.Escape(line))
		}
		for _, fault := range s.faults {
			faults = append(faults, fmt.Errorf("step %d failed: %s", i+1, fault))
		}
	}
	if e.noEngine != nil {
		fmt.Fprintf(out, "\nThis ran through `postern proxy`, because %v. The proxy confines nothing:\n"+
			"only a sandbox leaves the agent no other way out, and gives it a private copy of your folder.\n", e.noEngine)
	}
	if len(faults) == 0 {
		fmt.Fprintf(out, "\nAll %d steps passed. For a sandbox of your own: postern init, then postern run.\n", len(steps))
	}
	return errors.Join(faults...)
}
