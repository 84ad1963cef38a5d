package starter

import (
	"fmt"
	"strings"
)

// layout is valid as it stands, and with its commented-out keys switched on.
const layout = `version: 1

## "postern plugins" lists them, and "postern plugins show NAME" their options.
%s
## The agent works in a private copy of this folder, at /workspace.
agent:
  # packages: [ripgrep]
  # command: [bash]               # what "postern run" starts
  # ports: ["3000"]               # your 127.0.0.1:3000 leads to the agent's

## The agent's variable holds a placeholder. The gateway puts the real value in
## its place, for these hosts only. Store it: postern secret set STRIPE_KEY
# secrets:
#   STRIPE_KEY:
#     hosts: [api.stripe.com]

egress:
  %-31s # deny: only the plugins', secrets' and rules' hosts
  # rules:
  #   - allow: [docs.python.org]
`

// Why says why the plugin is proposed and, if it is off, why that is.
func (p *Proposal) Why() string {
	why := "found " + strings.Join(p.Signs, ", ")
	if p.asked {
		why = "you named it"
	}
	if p.Off != "" {
		why += "; off, as " + p.Off
	}
	return why
}

// Text returns the plan as a postern.yaml.
func (plan Plan) Text() []byte {
	plugins, fallback := "plugins:\n", "allow"
	for _, p := range plan {
		entry := p.Name + ": true"
		if p.Off != "" {
			entry = "# " + entry
		}
		plugins += fmt.Sprintf("  %-31s # %s\n", entry, p.Why())
	}
	if len(plan) == 0 {
		plugins = "# plugins:\n#   claude-code: true\n"
	}
	if plan.HasAgent() {
		fallback = "deny"
	}
	return fmt.Appendf(nil, layout, plugins, "default: "+fallback)
}
