//go:build !linux

package main

import "syscall"

// bindTo has no use here: the probe runs only in containers.
func bindTo(string) func(string, string, syscall.RawConn) error { return nil }
