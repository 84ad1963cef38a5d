package main

import (
	"log"
	"syscall"
)

// bindTo returns a net.Dialer's Control that ties its sockets to device, if there is one.
func bindTo(device string) func(string, string, syscall.RawConn) error {
	if device == "" {
		return nil
	}
	return func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) {
			if err := syscall.BindToDevice(int(fd), device); err != nil {
				log.Fatalf("binding to %s: %v", device, err)
			}
		})
	}
}
