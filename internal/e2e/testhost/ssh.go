package main

import (
	"crypto/ed25519"
	"io"
	"net"

	"golang.org/x/crypto/ssh"
)

// serveSSH lets anyone in, and every command is cat.
func serveSSH(l net.Listener) error {
	config := &ssh.ServerConfig{NoClientAuth: true}
	config.AddHostKey(must(ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))))
	return serveEach(l, func(conn net.Conn) {
		_, channels, requests, err := ssh.NewServerConn(conn, config)
		if err != nil {
			return
		}
		go ssh.DiscardRequests(requests)
		for offer := range channels {
			if session, requests, err := offer.Accept(); err == nil {
				serveSession(session, requests)
			}
		}
	})
}

func serveSession(session ssh.Channel, requests <-chan *ssh.Request) {
	for request := range requests {
		_ = request.Reply(request.Type == "exec", nil) // the client notices each failure here
		if request.Type == "exec" {
			_, _ = io.Copy(session, session)
			_, _ = session.SendRequest("exit-status", false, make([]byte, 4))
			_ = session.Close()
		}
	}
}
