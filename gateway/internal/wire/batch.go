package wire

import (
	"cmp"
	"crypto/tls"
	"io"
	"net"
	"os"
	"sync"
)

const maxRecord = 16 << 10

// Batching goes between a socket and crypto/tls, which makes a system call for each record
// of 16 KiB. With it, a bulk transfer reads and writes several records in one. It
// never waits to fill a batch.
func Batching(conn net.Conn) net.Conn { return &batchConn{Conn: conn} }

type batchConn struct {
	net.Conn

	// ahead is what has been read from the socket and not yet by TLS. It lies in readBuffer.
	ahead      []byte
	readBuffer *[hugeBuffer]byte
	// readSize, if not 0, is how much to read from the socket at once.
	readSize int
	// onlyAhead makes a read time out rather than go to the socket.
	onlyAhead bool

	mu sync.Mutex // TLS also writes from the goroutine that reads
	// gathered is not nil while writes are being collected.
	gathered []byte
}

func (c *batchConn) NetConn() net.Conn { return c.Conn }

func (c *batchConn) Read(p []byte) (n int, err error) {
	switch {
	case len(c.ahead) > 0:
	case c.onlyAhead:
		return 0, os.ErrDeadlineExceeded // the one error after which TLS can go on
	case c.readSize == 0:
		return c.Conn.Read(p)
	default:
		c.readBuffer = hugeBuffers.Get().(*[hugeBuffer]byte)
		n, err = c.Conn.Read(c.readBuffer[:c.readSize])
		c.ahead = c.readBuffer[:n]
	}
	n = copy(p, c.ahead)
	c.ahead = c.ahead[n:]
	if len(c.ahead) == 0 {
		hugeBuffers.Put(c.readBuffer)
		c.ahead, c.readBuffer = nil, nil
	}
	return n, err
}

func (c *batchConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered == nil {
		return c.Conn.Write(p)
	}
	c.gathered = append(c.gathered, p...)
	return len(p), nil
}

// inBatches returns conn, read and written in batches if it is TLS over Batching. A batch
// takes a buffer of the same class as the caller's, which bounds the memory.
func inBatches(conn net.Conn) io.ReadWriter {
	if secure, ok := conn.(*tls.Conn); ok {
		if beneath, ok := secure.NetConn().(*batchConn); ok {
			return batchedTLS{secure, beneath}
		}
	}
	return conn
}

type batchedTLS struct {
	secure  *tls.Conn
	beneath *batchConn
}

// Read waits for one record, and adds those that came with it.
func (b batchedTLS) Read(p []byte) (int, error) {
	if len(p) <= largeBuffer {
		return b.secure.Read(p)
	}
	b.beneath.readSize = min(len(p)-maxRecord, hugeBuffer)
	n, err := b.secure.Read(p)
	b.beneath.readSize, b.beneath.onlyAhead = 0, true
	for err == nil && n < len(p) {
		var more int
		more, err = b.secure.Read(p[n:])
		n += more
	}
	b.beneath.onlyAhead = false
	if n > 0 {
		return n, nil // TLS gives a lasting error again
	}
	return 0, err
}

func (b batchedTLS) Write(p []byte) (int, error) {
	var buffer []byte
	switch {
	case len(p) > largeBuffer && len(p) <= hugeBuffer:
		huge := hugeBuffers.Get().(*[hugeBuffer]byte)
		defer hugeBuffers.Put(huge)
		buffer = huge[:0]
	case len(p) > maxRecord && len(p) < largeBuffer: // as a batch of HTTP/2 frames may be
		large := largeBuffers.Get().(*[largeBuffer]byte)
		defer largeBuffers.Put(large)
		buffer = large[:0]
	default:
		return b.secure.Write(p)
	}
	c := b.beneath
	c.mu.Lock()
	c.gathered = buffer
	c.mu.Unlock()
	n, err := b.secure.Write(p)

	c.mu.Lock()
	defer c.mu.Unlock()
	_, writeErr := c.Conn.Write(c.gathered)
	c.gathered = nil
	return n, cmp.Or(err, writeErr)
}
