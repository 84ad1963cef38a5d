package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// window is wide enough that the client never holds a download up.
const window = 16 << 20

// multiplexed keeps so many requests for path open on one HTTP/2 connection, for the length
// of a run. It works with frames, since a whole client would cost more than the proxy.
func (c contender) multiplexed(path string, streams int) (answers, bytesRead float64, took time.Duration, err error) {
	conn, err := c.dial(path, http2.NextProtoTLS)
	if err != nil {
		return 0, 0, 0, err
	}
	defer func() { _ = conn.Close() }()
	out := bufio.NewWriter(conn) // it keeps its first error for Flush
	_, _ = out.WriteString(http2.ClientPreface)
	frames := http2.NewFramer(out, conn.in)
	frames.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	_, _ = frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 1<<31 - 1}), frames.WriteWindowUpdate(0, window)

	var block bytes.Buffer
	encoder, nextID, open := hpack.NewEncoder(&block), uint32(1), 0
	fields := [][2]string{
		{":method", "GET"}, {":scheme", "https"}, {":authority", c.host}, {":path", path},
		{"user-agent", "bench/1"}, {"accept", "*/*"}, {"authorization", "Bearer " + c.key},
	}
	start, unacknowledged := time.Now(), uint32(0)
	for {
		for ; open < streams && time.Since(start) < *length; open++ {
			block.Reset()
			for _, field := range fields {
				_ = encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]})
			}
			_ = frames.WriteHeaders(http2.HeadersFrameParam{StreamID: nextID, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true})
			nextID += 2
		}
		if open == 0 {
			return answers, bytesRead, time.Since(start), nil
		}
		if conn.in.Buffered() == 0 || unacknowledged == 0 {
			err = out.Flush()
		}
		frame, readErr := frames.ReadFrame()
		if err := errors.Join(err, readErr); err != nil {
			return 0, 0, 0, err
		}
		switch frame := frame.(type) {
		case *http2.SettingsFrame:
			if !frame.IsAck() {
				_ = frames.WriteSettingsAck()
			}
		case *http2.MetaHeadersFrame:
			if status := frame.PseudoValue("status"); status != "200" { // which shows that the real key arrived
				return 0, 0, 0, fmt.Errorf("got the status %s", status)
			}
		case *http2.DataFrame:
			bytesRead, unacknowledged = bytesRead+float64(frame.Length), unacknowledged+frame.Length
			if unacknowledged > window/4 {
				_ = frames.WriteWindowUpdate(0, unacknowledged)
				unacknowledged = 0
			}
			if frame.StreamEnded() {
				answers, open = answers+1, open-1
			}
		case *http2.RSTStreamFrame, *http2.GoAwayFrame:
			return 0, 0, 0, fmt.Errorf("got %v", frame)
		}
	}
}

func requests2(c contender) (float64, float64, error) {
	answers, _, took, err := c.multiplexed("/small", 32)
	return answers / took.Seconds(), answers, err
}

func download2(c contender) (float64, float64, error) {
	_, bytesRead, took, err := c.multiplexed("/bulk", 1)
	return bytesRead / 1e6 / took.Seconds(), bytesRead / 1e6, err
}
