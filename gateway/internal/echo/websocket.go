package echo

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/klauspost/compress/flate"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// The bits of a frame's first byte (RFC 6455, 7692).
const (
	wsFinal      = 0x80
	wsCompressed = 0x40
	wsReserved   = 0x30
	wsOpcode     = 0x0f
	wsControl    = 0x08

	wsMaxControl = 125
	wsWindow     = 32 << 10
	// wsDeflateEnd restores what the sender cut from a message, and ends the stream.
	wsDeflateEnd = "\x00\x00\xff\xff\x01\x00\x00\xff\xff"
)

// Tunnel masks what a server sends after a 101.
func (g *Guard) Tunnel(resp *wire.Response, dst io.Writer, src io.Reader) error {
	if !strings.EqualFold(resp.Upgrade, "websocket") {
		return g.Masker.Copy(dst, src)
	}
	s := &socket{guard: g, in: bufio.NewReader(src), out: bufio.NewWriter(dst)}
	for {
		if err := s.nextFrame(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := s.message(); err != nil {
			return err
		}
	}
}

// socket masks a WebSocket message by message. A message of one plain frame keeps
// that frame. Any other is sent on uncompressed, in fragments as they become safe.
type socket struct {
	guard *Guard
	in    *bufio.Reader
	first byte  // of the current data frame
	left  int64 // of its payload

	inflater io.ReadCloser
	window   []byte // the latest output, which later messages may refer to

	mu  sync.Mutex // orders control frames and the masker's late writes
	out *bufio.Writer
}

// nextFrame reads the head of the next data frame, passing on control frames.
func (s *socket) nextFrame() error {
	for {
		var head [10]byte
		if _, err := io.ReadFull(s.in, head[:2]); err != nil {
			return err
		}
		length, extra := int64(head[1]&0x7f), 0
		switch length {
		case 126:
			extra = 2
		case 127:
			extra = 8
		}
		if extra > 0 {
			if _, err := io.ReadFull(s.in, head[10-extra:]); err != nil {
				return wire.NoEOF(err)
			}
			length = int64(binary.BigEndian.Uint64(head[2:]))
		}
		control := head[0]&wsControl != 0
		if head[0]&wsReserved != 0 || head[1]&0x80 != 0 || length < 0 || control && (length > wsMaxControl || head[0]&wsCompressed != 0) {
			return fmt.Errorf("it sent a WebSocket frame that cannot be read (%#x)", head[:2])
		}
		if !control {
			s.first, s.left = head[0], length
			return nil
		}
		payload := make([]byte, length)
		if _, err := io.ReadFull(s.in, payload); err != nil {
			return wire.NoEOF(err)
		}
		if err := s.writeFrame(head[0], length, []byte(s.guard.Masker.String(string(payload)))); err != nil {
			return err
		}
	}
}

// Read yields the payload of the current message.
func (s *socket) Read(p []byte) (int, error) {
	for s.left == 0 {
		if s.first&wsFinal != 0 {
			return 0, io.EOF
		}
		if err := s.nextFrame(); err != nil {
			return 0, wire.NoEOF(err)
		}
		if s.first&^wsFinal != 0 {
			return 0, errors.New("it started a WebSocket message inside another")
		}
	}
	n, err := s.in.Read(p[:min(int64(len(p)), s.left)])
	s.left -= int64(n)
	return n, wire.NoEOF(err)
}

func (s *socket) message() error {
	if s.first&(wsFinal|wsCompressed) == wsFinal {
		s.writeHead(s.first, s.left)
		err := s.guard.Masker.Copy(wire.WriteFunc(func(p []byte) error {
			_, _ = s.out.Write(p)
			return s.out.Flush()
		}), s)
		return errors.Join(err, s.out.Flush())
	}
	opcode := s.first & wsOpcode
	var payload io.Reader = s
	if s.first&wsCompressed != 0 {
		var err error
		if payload, err = s.inflate(); err != nil {
			return err
		}
	}
	err := s.guard.Masker.Copy(wire.WriteFunc(func(p []byte) error {
		defer func() { opcode = 0 }() // the rest continue it
		return s.writeFrame(opcode, int64(len(p)), p)
	}), payload)
	if err == nil {
		_, err = io.Copy(io.Discard, s) // what follows a final deflate block
	}
	if err != nil {
		return err
	}
	return s.writeFrame(wsFinal|opcode, 0, nil)
}

func (s *socket) inflate() (io.Reader, error) {
	if s.inflater == nil {
		s.inflater = flate.NewReader(nil)
	}
	resetter, _ := s.inflater.(flate.Resetter) // documented to be one
	err := resetter.Reset(io.MultiReader(s, strings.NewReader(wsDeflateEnd)), s.window)
	return io.TeeReader(s.inflater, wire.WriteFunc(func(p []byte) error {
		s.window = append(s.window, p...)
		s.window = s.window[max(0, len(s.window)-wsWindow):]
		return nil
	})), err
}

func (s *socket) writeFrame(first byte, length int64, payload []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writeHead(first, length)
	_, _ = s.out.Write(payload)
	return s.out.Flush()
}

func (s *socket) writeHead(first byte, length int64) {
	head := append(s.out.AvailableBuffer(), first)
	switch {
	case length <= wsMaxControl:
		head = append(head, byte(length))
	case length <= 0xffff:
		head = binary.BigEndian.AppendUint16(append(head, 126), uint16(length))
	default:
		head = binary.BigEndian.AppendUint64(append(head, 127), uint64(length))
	}
	_, _ = s.out.Write(head)
}
