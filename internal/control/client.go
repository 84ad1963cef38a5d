package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"net"
	"net/http"
	"strings"
	"syscall"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// ErrNotRunning means that no gateway listens on the socket.
var ErrNotRunning = errors.New("the gateway is not running")

// Client sends Commands, and those of an Operator, to the gateway.
type Client struct {
	// Dial opens a connection to the gateway's socket.
	Dial      func(context.Context) (net.Conn, error)
	transport *http.Transport
}

// NewClient returns a client that keeps its connections until Close.
func NewClient(dial func(context.Context) (net.Conn, error)) Client {
	return Client{dial, &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) }}}
}

// AtSocket returns a client of the socket at path.
func AtSocket(path string) Client {
	return NewClient(func(ctx context.Context) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
			return nil, ErrNotRunning
		}
		return conn, err
	})
}

// Close ends the idle connections.
func (c Client) Close() { c.transport.CloseIdleConnections() }

// Load implements Commands.
func (c Client) Load(ctx context.Context, setup contract.Setup) error {
	return c.call(ctx, "PUT /setup", setup, &none{})
}

// Forget implements Commands.
func (c Client) Forget(ctx context.Context) error {
	return c.call(ctx, "DELETE /secrets", none{}, &none{})
}

// Health implements Commands.
func (c Client) Health(ctx context.Context) error { return c.call(ctx, "GET /health", none{}, &none{}) }

// Config implements Commands.
func (c Client) Config(ctx context.Context) (config *gatewayconf.Config, err error) {
	err = c.call(ctx, "GET /config", none{}, &config)
	return config, err
}

func (c Client) call(ctx context.Context, route string, in, out any) error {
	body, err := json.Marshal(in)
	if err != nil {
		return err
	}
	return c.send(ctx, route, bytes.NewReader(body), out)
}

func (c Client) send(ctx context.Context, route string, body io.Reader, out any) error {
	response, err := c.open(ctx, route, body)
	if err != nil {
		return err
	}
	text, err := io.ReadAll(response.Body)
	if err = errors.Join(err, response.Body.Close()); err != nil {
		return err
	}
	return json.Unmarshal(text, out)
}

// open sends a request, and returns its response if that is a success.
func (c Client) open(ctx context.Context, route string, body io.Reader) (*http.Response, error) {
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(ctx, method, "http://gateway"+path, body)
	if err != nil {
		return nil, err
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil || response.StatusCode == http.StatusOK {
		return response, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode == http.StatusNotFound {
		return nil, errors.New("the gateway is of another version of Postern: run `postern up` to replace it")
	}
	text, err := io.ReadAll(response.Body)
	return nil, errors.Join(errors.New(strings.TrimSpace(string(text))), err)
}
