package main

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// contender is one way to an origin.
type contender struct {
	name, host, key string
	port, pid       int
	// tunnel is the port to ask for with CONNECT, or 0.
	tunnel int
	roots  *x509.CertPool
}

func (c contender) address() string { return fmt.Sprint("127.0.0.1:", c.port) }

// client does as little as it can, so that the proxy is what limits the rate.
type client struct {
	net.Conn
	in      *bufio.Reader
	request []byte
}

func (c contender) dial(path string, protocols ...string) (*client, error) {
	conn, err := net.Dial("tcp", c.address())
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(5 * time.Minute))
	if c.tunnel != 0 {
		fmt.Fprintf(conn, "CONNECT %s:%d HTTP/1.1\r\nHost: %[1]s\r\n\r\n", c.host, c.tunnel)
		if _, err := io.ReadFull(conn, make([]byte, len("HTTP/1.1 200 Connection established\r\n\r\n"))); err != nil {
			return nil, err
		}
	}
	// With one curve, each contender does the same handshake.
	secure := tls.Client(conn, &tls.Config{ServerName: c.host, RootCAs: c.roots, NextProtos: protocols, CurvePreferences: []tls.CurveID{tls.X25519}})
	return &client{secure, bufio.NewReaderSize(secure, 32<<10), fmt.Appendf(nil,
		"GET %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: bench/1\r\nAccept: */*\r\nAuthorization: Bearer %s\r\n\r\n", path, c.host, c.key)}, nil
}

// get fails unless the answer is a 200, which shows that the real key arrived.
func (c *client) get() (size int, err error) {
	if _, err := c.Write(c.request); err != nil {
		return 0, err
	}
	line, err := c.in.ReadSlice('\n')
	if err != nil || !bytes.HasPrefix(line, []byte("HTTP/1.1 200")) {
		return 0, errors.Join(fmt.Errorf("got %q", line), err)
	}
	for err == nil && len(line) > 2 {
		line, err = c.in.ReadSlice('\n')
		if digits, ok := bytes.CutPrefix(line, []byte("Content-Length: ")); ok {
			size, err = strconv.Atoi(string(bytes.TrimSpace(digits)))
		}
	}
	if err != nil {
		return 0, err
	}
	return c.in.Discard(size)
}

// repeat runs each of n loops for the length of a run, and returns their steps a second, and in all.
func repeat(n int, open func() (step func() error, end func() error, _ error)) (rate, count float64, _ error) {
	var steps []func() error
	for range n {
		step, end, err := open()
		if err != nil {
			return 0, 0, err
		}
		defer func() { _ = end() }()
		if err := step(); err != nil { // which makes the handshakes
			return 0, 0, err
		}
		steps = append(steps, step)
	}
	var group errgroup.Group
	var done atomic.Int64
	start := time.Now()
	for _, step := range steps {
		group.Go(func() (err error) {
			for ; err == nil && time.Since(start) < *length; done.Add(1) {
				err = step()
			}
			return err
		})
	}
	err := group.Wait()
	return float64(done.Load()) / time.Since(start).Seconds(), float64(done.Load() + int64(n)), err
}

// getting calls each, if set, with the time that a request took.
func (c contender) getting(path string, each func(time.Duration)) func() (step, end func() error, _ error) {
	return func() (step, end func() error, _ error) {
		conn, err := c.dial(path)
		if err != nil {
			return nil, nil, err
		}
		return func() error {
			start := time.Now()
			_, err := conn.get()
			if each != nil {
				each(time.Since(start))
			}
			return err
		}, conn.Close, nil
	}
}

func requests(connections int) func(contender) (float64, float64, error) {
	return func(c contender) (float64, float64, error) { return repeat(connections, c.getting("/small", nil)) }
}

func latency(c contender) (float64, float64, error) {
	var times []float64
	_, count, err := repeat(1, c.getting("/small", func(d time.Duration) { times = append(times, float64(d)/1e3) }))
	if err != nil {
		return 0, 0, err
	}
	return median(times), count, nil
}

func download(c contender) (float64, float64, error) {
	rate, count, err := repeat(1, c.getting("/bulk", nil))
	return rate * bulkSize / 1e6, count * bulkSize / 1e6, err
}

func handshakes(c contender) (float64, float64, error) {
	return repeat(8, func() (step, end func() error, _ error) {
		return func() error {
			get, hangUp, err := c.getting("/small", nil)()
			if err != nil {
				return err
			}
			return errors.Join(get(), hangUp())
		}, func() error { return nil }, nil
	})
}

// stream returns a connection and its events.
func (c contender) stream(path string) (*client, *bufio.Reader, error) {
	conn, err := c.dial(path)
	if err == nil {
		_, err = conn.Write(conn.request)
	}
	if err != nil {
		return nil, nil, err
	}
	resp, err := http.ReadResponse(conn.in, nil)
	if err != nil {
		return nil, nil, err
	}
	return conn, bufio.NewReaderSize(resp.Body, 64), nil
}

func delayOfNext(events *bufio.Reader) (time.Duration, error) {
	var sent int64
	_, err := fmt.Fscanf(events, "data: %d\n\n", &sent)
	return time.Since(time.Unix(0, sent)), err
}

func eventDelay(c contender) (float64, float64, error) {
	conn, events, err := c.stream("/ticks")
	if err != nil {
		return 0, 0, err
	}
	defer func() { _ = conn.Close() }()
	var delays []float64
	for start := time.Now(); time.Since(start) < *length; {
		delay, err := delayOfNext(events)
		if err != nil {
			return 0, 0, err
		}
		delays = append(delays, float64(delay)/1e3)
	}
	return median(delays), float64(len(delays)), nil
}
