package config

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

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

// maxRetries keeps a message that kills the agent from doing so for ever.
const maxRetries = 10

// isGroup reports whether a chat's ID is negative, which is how Telegram marks a group.
func isGroup(chat string) bool { return strings.HasPrefix(chat, "-") }

// failChannel reports a fault where the user can mend it: at the plugin's options, if a plugin set the channel.
func (v *validator) failChannel(format string, args ...any) {
	key := "agent.channel"
	if origin := "plugins." + v.cfg.Origin(key+".chats"); v.has(origin) {
		key = origin
	}
	v.fail(key, format, args...)
}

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
	if at := slices.IndexFunc(c.Chats, isGroup); at >= 0 && len(c.Users) == 0 {
		v.failChannel("%s is a group, whose members could all use the agent's access: "+
			"list those who may in `users`, or write `users: [%s]`", c.Chats[at], contract.Everyone)
	}
	if c.Retries < 0 || c.Retries > maxRetries {
		v.failChannel("`retries` is %d, expected 0 to %d", c.Retries, maxRetries)
	}
	if len(c.Command) > 0 {
		agent.Command = c.Command
	} else if len(agent.Command) == 0 || agent.Interactive {
		v.fail(key, "needs an agent that runs without a terminal: give the channel a `command`, or set agent.command")
	}
	agent.Interactive = false
}
