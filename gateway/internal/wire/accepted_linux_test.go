package wire

import (
	"errors"
	"io"
	"net"
	"syscall"
	"testing"
	"time"
)

// lagging returns a connection that has been written to until the client's buffer was full, and more.
func lagging(t *testing.T) (client net.Conn, accepted *Accepted, written int64) {
	client, server := socketPair(t)
	accepted = Accept(server)
	_ = accepted.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
	for err := error(nil); err == nil || !hasUnsent(accepted.socket); {
		if err != nil {
			_ = accepted.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		}
		var n int
		n, err = accepted.Write(make([]byte, 64<<10))
		written += int64(n)
	}
	return client, accepted, written
}

func TestAClientThatLagsIsResetAtOnceIfTheGatewayDies(t *testing.T) {
	for _, afterClose := range []bool{false, true} {
		client, accepted, _ := lagging(t)
		if afterClose {
			_ = accepted.Close()
			go accepted.Finish(t.Context())
			time.Sleep(50 * time.Millisecond) // in which Finish must not let go of the socket
		}
		_ = accepted.socket.Close() // as the kernel does for a process that is killed
		if _, err := io.Copy(io.Discard, client); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("after Close %v: the client got %v", afterClose, err)
		}
	}
}

func TestAClientThatLagsGetsAllOfAFinishedConnection(t *testing.T) {
	client, accepted, written := lagging(t)
	_ = accepted.Close()
	finished := make(chan struct{})
	go func() {
		accepted.Finish(t.Context())
		close(finished)
	}()
	if n, err := io.Copy(io.Discard, client); n != written || err != nil {
		t.Errorf("the client got %d of %d bytes, %v", n, written, err)
	}
	<-finished
}
