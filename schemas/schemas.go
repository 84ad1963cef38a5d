// Package schemas holds the JSON Schemas of postern.yaml and plugin.yaml, for
// editors. Its test writes them from the Go types and the manual's tables.
package schemas

import "embed"

// Files holds NAME.schema.json for "postern" and "plugin".
//
//go:embed *.schema.json
var Files embed.FS
