package config

import "regexp"

// The ways that a channel drives the agent.
const (
	ProtocolACP     = "acp"
	ProtocolCommand = "command"
)

// Channel runs agent.command under a manager that takes its prompts from a chat service.
type Channel struct {
	Name     string `yaml:"name" json:"name"`
	Protocol string `yaml:"protocol" json:"protocol"`
	// Command replaces agent.command.
	Command []string `yaml:"command" json:"-"`
	// Chats are the only ones served. In a group, Users, if any, are the only senders.
	Chats []string `yaml:"chats" json:"chats"`
	Users []string `yaml:"users" json:"users,omitempty"`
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
		c.Protocol = ProtocolACP
	} else if c.Protocol != ProtocolACP && c.Protocol != ProtocolCommand {
		v.fail(key+".protocol", "got %q, expected acp or command", c.Protocol)
	}
	if len(c.Chats) == 0 {
		v.fail(key, "needs `chats`: whoever can write to the agent can use all that it can")
	}
	if len(c.Command) > 0 {
		agent.Command = c.Command
	} else if len(agent.Command) == 0 || agent.Interactive {
		v.fail(key, "needs an agent that runs without a terminal: give the channel a `command`, or set agent.command")
	}
	agent.Interactive = false
}
