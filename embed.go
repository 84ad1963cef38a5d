package main

import "embed"

// source is what the images are built from, so that an installed binary needs
// no checkout. .dockerignore and internal/host/image name the same files.
//
//go:embed go.mod go.sum *.go agent gateway images internal plugins schemas
var source embed.FS
