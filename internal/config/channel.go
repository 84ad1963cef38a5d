package config

import (
	"encoding/json"
	"regexp"

	"github.com/postern-sandbox/postern/internal/contract"
)

// Channel runs agent.command under a manager that takes its prompts from a chat service.
type Channel struct {
	contract.Channel
	// Command replaces agent.command.
	Command []string `yaml:"command"`
}

// Workload returns the command that the agent's container runs: Command, under the
// channel's manager if there is a channel.
func (a Agent) Workload() []string {
	if a.Channel == nil {
		return a.Command
	}
	settings, _ := json.Marshal(a.Channel.Channel) // strings always encode
	return append([]string{contract.SharedBinary, "channel", string(settings)}, a.Command...)
}

var channelName = regexp.MustCompile(`^[a-z][a-z0-9-]*$`)

// channel makes the channel's command the agent's.
func (v *validator) channel(agent *Agent) {
	const key = "agent.channel"
	c := agent.Channel
	if !channelName.MatchString(c.Name) {
		v.fail(key+".name", "got %q, expected a channel such as telegram", c.Name)
	}
	if !v.has(key + ".protocol") {
		c.Protocol = contract.ProtocolACP
	} else if c.Protocol != contract.ProtocolACP && c.Protocol != contract.ProtocolCommand {
		v.fail(key+".protocol", "got %q, expected acp or command", c.Protocol)
	}
	if len(c.Chats) == 0 {
		v.fail(key, "needs `chats`: anyone who can message the agent can use all of its access")
	}
	if len(c.Command) > 0 {
		agent.Command = c.Command
	} else if len(agent.Command) == 0 || agent.Interactive {
		v.fail(key, "needs an agent that runs without a terminal: give the channel a `command`, or set agent.command")
	}
	agent.Interactive = false
}
