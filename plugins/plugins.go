// Package plugins holds the built-in plugins: a folder each, in the same format
// as a user's own.
package plugins

import "embed"

// Files holds NAME/plugin.yaml for each.
//
//go:embed */plugin.yaml
var Files embed.FS
