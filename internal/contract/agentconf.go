package contract

// This file holds the parts of postern.yaml that the agent's side is sent.
// Package config reads them by their `yaml` tags.

// Step is a step of an image's build. Exactly one of Run and Script is set.
type Step struct {
	// Run is a program and its arguments.
	Run []string `yaml:"run" json:"run,omitempty"`
	// Script is text for `sh -eu`.
	Script string            `yaml:"script" json:"script,omitempty"`
	Env    map[string]string `yaml:"env" json:"env,omitempty"`
}

// File is a file in the agent's home folder, written when the sandbox starts.
type File struct {
	Content    string `yaml:"content" json:"content"`
	Executable bool   `yaml:"executable" json:"executable,omitempty"`
	// Keep leaves a file that exists as it is.
	Keep bool `yaml:"keep" json:"keep,omitempty"`
}

// Shorthand lets a file be written as its content alone.
func (f *File) Shorthand() any { return &f.Content }

// GitSetting is an entry of git's configuration. A key may have several.
type GitSetting struct {
	Key   string `yaml:"key" json:"key"`
	Value string `yaml:"value" json:"value"`
}

// The protocols by which a channel's manager talks to the agent.
const (
	ProtocolACP     = "acp"
	ProtocolCommand = "command"
)

// Channel configures the manager that takes the agent's prompts from a chat service.
type Channel struct {
	Name     string `yaml:"name" json:"name"`
	Protocol string `yaml:"protocol" json:"protocol"`
	// Chats are the only ones served. In a group, only Users are heard.
	Chats []string `yaml:"chats" json:"chats"`
	Users []string `yaml:"users" json:"users,omitempty"`
	// Retries is how often an interrupted turn is repeated without asking.
	Retries int `yaml:"retries" json:"retries,omitempty"`
}

// Everyone in Channel.Users stands for every member of the listed groups.
const Everyone = "everyone"
