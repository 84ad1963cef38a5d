package policy

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// shortest is the target that a rule would name for dest.
func shortest(dest Destination) string {
	if isWebPort(dest.Port) {
		return dest.Host.String()
	}
	return dest.String()
}

func askToAllow(target string) string { return "Ask the operator to run: postern allow " + target }

// AskToChange is the remedy for what a rule refuses, or one of its keys, such as ".push".
func AskToChange(rule string, key ...string) string {
	if strings.HasPrefix(rule, pluginPrefix) {
		rule = "the options of the " + rule
	} else {
		rule += strings.Join(key, "")
	}
	return fmt.Sprintf("Ask the operator to change %s in postern.yaml and run: postern reload", rule)
}

// explain adds to the refusal of a deny rule what only the rule knows.
func (r *rule) explain(refused *refusal.Refusal, dest Destination) *refusal.Refusal {
	refused.Message = r.withReason(refused.Message)
	if r.plugin != "" && r.gate == 0 { // the user's rules come before it
		refused.Remediation = askToAllow(shortest(dest))
	}
	refused.Remediation = cmp.Or(r.remedy, refused.Remediation)
	return refused
}

func (r *rule) withReason(message string) string {
	if r.reason == "" {
		return message
	}
	return message + ": " + r.reason
}

func withAddr(dest Destination) string {
	if dest.Host.Name == "" || !dest.Host.Addr.IsValid() {
		return dest.String()
	}
	return fmt.Sprintf("%s (%s)", dest, dest.Host.Addr)
}

func nothingAllowed(dest Destination) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.HostNotAllowed, Rule: defaultRule,
		Message:     fmt.Sprintf("%s is refused: egress.default is none, so nothing leaves this sandbox", dest),
		Remediation: AskToChange("egress.default"),
	}
}

func notListed(dest Destination) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.HostNotAllowed, Rule: defaultRule,
		Message:     fmt.Sprintf("%s is refused: no rule allows it, and egress.default is deny", dest),
		Remediation: askToAllow(shortest(dest)),
	}
}

func deniedByRule(dest Destination, rule string) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.HostNotAllowed, Rule: rule,
		Message:     fmt.Sprintf("%s is refused by %s", withAddr(dest), rule),
		Remediation: AskToChange(rule),
	}
}

func mailPortClosed(dest Destination) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.MailPortClosed, Rule: defaultRule,
		Message:     fmt.Sprintf("%s is refused: mail ports are closed unless a rule names the port", dest),
		Remediation: askToAllow(dest.String()),
	}
}

func addressPrivate(dest Destination) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.PrivateAddress, Rule: "address",
		Message:     fmt.Sprintf("%s is refused: the address is private, and no rule for it has `private: true`", withAddr(dest)),
		Remediation: askToAllow("--private " + shortest(dest)),
	}
}

// AddressForbidden refuses an address that no rule can open.
func AddressForbidden(dest Destination) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.ForbiddenAddress, Rule: "address",
		Message: fmt.Sprintf("%s is refused: link-local, cloud-metadata, multicast and unspecified addresses, "+
			"and the gateway's own, are never reachable", withAddr(dest)),
		Remediation: "No rule allows this. Use the service's public name or address",
	}
}

// HostMachineClosed refuses every way to the user's machine but the one meant for it.
func HostMachineClosed(dest Destination) *refusal.Refusal {
	target := fmt.Sprintf("%s:%d", HostMachine, dest.Port)
	return &refusal.Refusal{
		Code: refusal.PrivateAddress, Rule: "address",
		Message: fmt.Sprintf("%s is refused: the operator's machine is reached only as %s, "+
			"by a rule that names it and has `private: true`", withAddr(dest), target),
		Remediation: askToAllow("--private " + target),
	}
}

// InvalidHost refuses a host that pattern.ParseHost could not read.
func InvalidHost(cause error) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.InvalidHost, Rule: "address",
		Message:     cause.Error(),
		Remediation: "Use the host's name, or its address in the usual form",
	}
}

// NotHTTP refuses other protocols on a connection whose requests must be inspected.
func NotHTTP(dest Destination, rule string) *refusal.Refusal {
	return &refusal.Refusal{
		Code: refusal.InspectionRequired, Rule: rule,
		Message:     fmt.Sprintf("%s is refused: a secret or a rule about requests applies to it, so it carries only HTTP and HTTPS", dest),
		Remediation: "Use HTTPS, or ask the operator to limit that secret or rule to the web ports",
	}
}

func requestRefused(req Request, method, rule string) *refusal.Refusal {
	what := refusal.Excerpt(method) + " " + shortest(req.Destination) + refusal.Excerpt(req.path())
	if rule == defaultRule {
		return &refusal.Refusal{
			Code: refusal.RequestNotAllowed, Rule: rule,
			Message:     what + " is refused: the rules for this host allow other methods or paths, and egress.default is deny",
			Remediation: askToAllow(shortest(req.Destination)),
		}
	}
	return &refusal.Refusal{
		Code: refusal.RequestNotAllowed, Rule: rule,
		Message:     what + " is refused by " + rule,
		Remediation: AskToChange(rule),
	}
}

// refuse words the refusal of one of the rule's keys, such as "push".
func (r *rule) refuse(code refusal.Code, key, format string, args ...any) *refusal.Refusal {
	return &refusal.Refusal{Code: code, Rule: r.name, Message: r.withReason(fmt.Sprintf(format, args...)), Remediation: AskToChange(r.name, "."+key)}
}
