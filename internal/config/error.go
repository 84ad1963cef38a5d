package config

import "github.com/postern-sandbox/postern/internal/yamlfile"

// Error is a fault in a file that the user wrote, or in what it refers to.
type Error = yamlfile.Error

// Errorf returns an *Error at key, such as "agent.mounts[0]". It names the file
// that the value came from, which may be a plugin's.
func (c *Config) Errorf(key, format string, args ...any) error {
	return c.index.Place(key).Errorf(format, args...)
}

// Line returns the line of key or of its nearest parent, or 0.
func (c *Config) Line(key string) int { return c.index.Place(key).Line }

// Origin returns the name of the plugin that set key, or "" if none did.
func (c *Config) Origin(key string) string {
	if use, ok := c.pluginAt(key); ok {
		return use.Name
	}
	return ""
}
