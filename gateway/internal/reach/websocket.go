package reach

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/klauspost/compress/flate"

	"github.com/postern-sandbox/postern/gateway/internal/body"
	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// The parts of a frame's first two bytes (RFC 6455, 7692).
const (
	bitFinal, bitCompressed, bitsReserved, bitControl, bitsOpcode = 0x80, 0x40, 0x30, 0x08, 0x0f
	bitMasked, bitsLength                                         = 0x80, 0x7f
	opText, opClose                                               = 1, 8

	maxShortFrame, lengthIn2, lengthIn8 = 125, 126, 127
	closePolicyViolation                = 1008

	deflateWindow = 32 << 10
	// deflateEnd is what the sender cut from a message, and a last block.
	deflateEnd = "\x00\x00\xff\xff\x01\x00\x00\xff\xff"
)

var errFrame = errors.New("it has a WebSocket frame that cannot be read")

// ReadsMessages reports whether what the client sends after a 101 must go through Messages.
func (c *Checker) ReadsMessages() bool { return len(c.later) > 0 }

// Messages carries a WebSocket's frames to the server unchanged. It holds each message until
// all of it has passed. The error is a refusal if one has not.
func (c *Checker) Messages(server io.Writer, client io.Reader) error {
	s := &socket{server: server, client: bufio.NewReader(client), held: c.memory.NewBuffer(c.ctx), inflater: c.memory.NewBuffer(c.ctx)}
	for {
		if _, err := s.client.Peek(1); errors.Is(err, io.EOF) {
			return nil
		}
		s.inMessage = false
		err := c.readMessage(s)
		if s.broken != nil {
			return s.broken
		}
		if r := c.later[0].settle(err); r != nil {
			return r
		}
		if _, err := server.Write(s.held.Bytes); err != nil {
			return err
		}
		s.held.Release()
		if err != nil { // the frames are out of step, and the rest may pass unread
			return wire.Pump(server, s.client)
		}
	}
}

// readMessage reads one frame of control, or one whole message.
func (c *Checker) readMessage(s *socket) error {
	if isData, err := s.nextFrame(); err != nil || !isData {
		return err
	}
	var payload io.Reader = s
	isCompressed := s.first&bitCompressed != 0
	if isCompressed {
		var err error
		if payload, err = s.inflate(); err != nil {
			return err
		}
	}
	readers := make([]*jsonReader, len(c.later))
	for i, k := range c.later {
		readers[i] = newJSONReader(k.newWalker())
	}
	// each takes a step of every reader that has not met something unreadable.
	each := func(step func(*jsonReader) error) error {
		for i, reader := range readers {
			if reader == nil {
				continue
			}
			err := step(reader)
			if r := c.later[i].settle(err); r != nil {
				return r
			} else if err != nil {
				readers[i] = nil
			}
		}
		return nil
	}
	err := wire.Pump(wire.WriteFunc(func(p []byte) error {
		return each(func(reader *jsonReader) error {
			_, err := reader.Write(p)
			return err
		})
	}), payload)
	if err == nil && isCompressed {
		err = s.endInflating()
	}
	if err != nil {
		return err
	}
	return each(endJSON)
}

// socket reads the client's side of a WebSocket. As a reader it yields the current message.
type socket struct {
	server io.Writer
	client *bufio.Reader
	// held is the current message's frames, as they came.
	held *budget.Buffer
	// broken is the failure of either connection, or of the wait for memory.
	broken error

	inMessage bool
	// first is the first byte of the current frame, and done and left count its payload.
	first      byte
	done, left int64
	mask       [4]byte

	inflater   *budget.Buffer // pays for the decoder, and holds the output that later messages may refer to
	decoder    io.ReadCloser
	compressed *bufio.Reader
}

// hold reads size more bytes of the message.
func (s *socket) hold(size int) ([]byte, error) {
	start := len(s.held.Bytes)
	if start+size > body.MaxUpload {
		return nil, fmt.Errorf("a WebSocket message is larger than %d MiB", body.MaxUpload>>20)
	}
	if start+size > cap(s.held.Bytes) { // the first frame gets all its room at once
		room := min(start+size+int(min(s.left, body.MaxUpload))+start/2, body.MaxUpload)
		s.broken = s.held.Grow(room)
	}
	if s.broken == nil {
		s.held.Bytes = s.held.Bytes[:start+size]
		_, err := io.ReadFull(s.client, s.held.Bytes[start:])
		s.broken = wire.NoEOF(err)
		s.held.Moved()
	}
	return s.held.Bytes[start:], s.broken
}

// nextFrame reads the head of a frame. It passes one of control on at once.
func (s *socket) nextFrame() (isData bool, err error) {
	start := len(s.held.Bytes)
	head, err := s.hold(2)
	if err != nil {
		return false, err
	}
	first, length, isMasked := head[0], int64(head[1]&bitsLength), head[1]&bitMasked != 0
	lengthSize := map[int64]int{lengthIn2: 2, lengthIn8: 8}[length]
	if !isMasked || first&bitsReserved != 0 {
		return false, errFrame
	}
	rest, err := s.hold(lengthSize + len(s.mask))
	if err != nil {
		return false, err
	}
	if lengthSize > 0 {
		var full [8]byte
		copy(full[8-lengthSize:], rest[:lengthSize])
		length = int64(binary.BigEndian.Uint64(full[:]))
	}
	isControl, continues := first&bitControl != 0, first&bitsOpcode == 0
	switch {
	case length < 0, isControl && (length > maxShortFrame || first&bitFinal == 0):
		return false, errFrame
	case !isControl && continues != s.inMessage, (isControl || continues) && first&bitCompressed != 0:
		return false, errFrame
	case !isControl:
		s.inMessage, s.first, s.done, s.left, s.mask = true, first, 0, length, [4]byte(rest[lengthSize:])
		return true, nil
	}
	if _, err := s.hold(int(length)); err != nil {
		return false, err
	}
	_, s.broken = s.server.Write(s.held.Bytes[start:])
	s.held.Bytes = s.held.Bytes[:start]
	return false, s.broken
}

func (s *socket) Read(p []byte) (int, error) {
	for s.left == 0 {
		if s.first&bitFinal != 0 {
			return 0, io.EOF
		}
		if _, err := s.nextFrame(); err != nil {
			return 0, err
		}
	}
	masked, err := s.hold(int(min(int64(len(p)), s.left)))
	if err != nil {
		return 0, err
	}
	for i, c := range masked {
		p[i] = c ^ s.mask[(s.done+int64(i))&3]
	}
	s.done, s.left = s.done+int64(len(masked)), s.left-int64(len(masked))
	return len(masked), nil
}

func (s *socket) inflate() (io.Reader, error) {
	if s.decoder == nil {
		s.broken = errors.Join(s.inflater.Charge(2*deflateWindow), s.inflater.Grow(2*deflateWindow))
		s.decoder, s.compressed = flate.NewReader(nil), bufio.NewReader(nil)
	}
	s.compressed.Reset(io.MultiReader(s, strings.NewReader(deflateEnd)))
	resetter, _ := s.decoder.(flate.Resetter) // documented to be one
	err := resetter.Reset(s.compressed, s.inflater.Bytes)
	return io.TeeReader(bounded(s.decoder), wire.WriteFunc(s.remember)), errors.Join(s.broken, err)
}

// remember keeps at least the last deflateWindow bytes of output.
func (s *socket) remember(output []byte) error {
	window := s.inflater.Bytes
	output = output[max(0, len(output)-deflateWindow):]
	if len(window)+len(output) > 2*deflateWindow {
		window = window[:copy(window, window[len(window)-deflateWindow:])]
	}
	s.inflater.Bytes = append(window, output...)
	return nil
}

// endInflating refuses data after a last block, which some servers would go on to read. A
// sender that writes its own last block adds one empty byte (RFC 7692, 7.2.3.4).
func (s *socket) endInflating() error {
	rest, err := io.ReadAll(io.LimitReader(s.compressed, int64(2*len(deflateEnd))))
	if err == nil && len(rest) > 0 && string(bytes.TrimPrefix(rest, []byte{0})) != deflateEnd && string(rest) != deflateEnd {
		return errFrame
	}
	return err
}

// Goodbye returns the frames that tell a WebSocket's client of r, and close the socket: the
// error as a message, and its start as the reason for closing.
func Goodbye(r *refusal.Refusal) []byte {
	message := r.JSON()
	if r.Reply != nil {
		message = r.Reply.Body
	}
	reason := append(binary.BigEndian.AppendUint16(nil, closePolicyViolation), "Postern: "+r.Message...)
	reason = append(reason[:2], strings.ToValidUTF8(string(reason[2:min(len(reason), maxShortFrame)]), "")...)
	frames := binary.BigEndian.AppendUint16([]byte{bitFinal | opText, lengthIn2}, uint16(len(message))) // a refusal is never short, nor that long
	return append(append(append(frames, message...), bitFinal|opClose, byte(len(reason))), reason...)
}
