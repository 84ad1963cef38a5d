package dockerapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"

	"github.com/postern-sandbox/postern/gateway/internal/docker/dockercheck"
	"github.com/postern-sandbox/postern/internal/contract"
)

// maxAnswer bounds an answer that the gateway reads for itself.
const maxAnswer = 32 << 20

// errAbsent stands for any answer but success. The agent's own call will get the same answer.
var errAbsent = errors.New("the daemon has no such object")

func daemonRequest(ctx context.Context, method, path string, query url.Values) *http.Request {
	request := &http.Request{
		Method: method, Header: http.Header{},
		URL: &url.URL{Scheme: "http", Host: contract.DindPeer, Path: path, RawQuery: query.Encode()},
	}
	return request.WithContext(ctx)
}

// send makes the call that was built.
func (x *exchange) send(ctx context.Context) (_ *http.Response, err error) {
	call, path := x.call, x.call.Path
	if call.Minor == 0 && !x.has(dockercheck.Unversioned) {
		if call.Minor, err = x.newestMinor(ctx); err != nil {
			return nil, err
		}
	}
	if call.Minor != 0 {
		path = fmt.Sprintf("/v1.%d%s", call.Minor, path)
	}
	request := daemonRequest(ctx, call.Method, path, call.Query)
	request.Header = call.Header
	if call.Upgrade != "" {
		request.Header.Set("Connection", "Upgrade")
		request.Header.Set("Upgrade", call.Upgrade)
	}
	unclean := make(chan error, 1)
	switch {
	case x.has(dockercheck.Extracts):
		clean, cleaner := io.Pipe()
		go func() {
			err := dockercheck.CleanArchive(cleaner, x.r.Body)
			unclean <- err
			cleaner.CloseWithError(err)
		}()
		request.Body = clean
	case x.has(dockercheck.Upload):
		_ = x.control.EnableFullDuplex() // a build reports while its context still arrives
		request.Body, request.ContentLength = io.NopCloser(x.r.Body), x.r.ContentLength
	case call.JSON != nil:
		request.Body, request.ContentLength = io.NopCloser(bytes.NewReader(call.JSON)), int64(len(call.JSON))
		call.JSON = nil // a stream may last long
	}
	answer, err := x.transport.RoundTrip(request)
	select {
	case cause := <-unclean:
		if fault, ok := errors.AsType[*dockercheck.Fault](cause); ok {
			if err == nil {
				_ = answer.Body.Close()
			}
			return nil, fault
		}
	default:
	}
	return answer, err
}

// newestMinor is the version that a call without one stands for.
func (p *Proxy) newestMinor(ctx context.Context) (int, error) {
	answer, err := p.transport.RoundTrip(daemonRequest(ctx, http.MethodHead, "/_ping", nil))
	if err != nil {
		return 0, err
	}
	return clampMinor(answer.Header.Get("Api-Version")), answer.Body.Close()
}

func clampMinor(version string) int {
	minor, err := strconv.Atoi(strings.TrimPrefix(version, "1."))
	if err != nil {
		return dockercheck.NewestMinor
	}
	return max(dockercheck.OldestMinor, min(minor, dockercheck.NewestMinor))
}

// query makes a call of the gateway's own. result may be nil.
func (p *Proxy) query(ctx context.Context, method, path string, result any) error {
	p.init()
	answer, err := p.transport.RoundTrip(daemonRequest(ctx, method, path, nil))
	if err != nil {
		return err
	}
	defer func() { _ = answer.Body.Close() }()
	if answer.StatusCode >= http.StatusMultipleChoices {
		return errAbsent
	}
	if result == nil {
		return nil
	}
	return json.NewDecoder(io.LimitReader(answer.Body, maxAnswer)).Decode(result)
}

// inspection is the part of a container's description that the gateway needs.
type inspection struct {
	ID              string
	Mounts          []struct{ Source string }
	NetworkSettings struct{ Ports network.PortMap }
}

func (x *exchange) inspect(ctx context.Context) (found inspection, err error) {
	err = x.query(ctx, http.MethodGet, "/containers/"+x.call.Name+"/json", &found)
	if errors.Is(err, errAbsent) {
		err = nil
	}
	return found, err
}

// pinBinds pins the bind sources that the daemon is about to use, including those of a container that is being started.
func (x *exchange) pinBinds(ctx context.Context) error {
	binds := x.call.Binds
	if x.has(dockercheck.Mounts) {
		found, err := x.inspect(ctx)
		if err != nil {
			return err
		}
		for _, mount := range found.Mounts {
			if bind, ok := contract.ParsePinned(mount.Source); ok {
				binds = append(binds, bind)
			}
		}
	}
	for _, bind := range binds {
		err := x.Pin(ctx, bind)
		if unsafe, ok := errors.AsType[contract.PinError](err); ok {
			return &dockercheck.Fault{Status: http.StatusForbidden, Message: "Postern refuses the source of a bind: " + string(unsafe)}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Published returns the TCP ports that running containers publish.
func (p *Proxy) Published(ctx context.Context) ([]uint16, error) {
	var running []struct{ Ports []container.PortSummary }
	err := p.query(ctx, http.MethodGet, "/containers/json", &running)
	var ports []uint16
	for _, c := range running {
		for _, port := range c.Ports {
			if port.Type == "tcp" && port.PublicPort != 0 {
				ports = append(ports, port.PublicPort)
			}
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports), err
}

// syncPorts opens the published ports on the agent's localhost before it gets the answer. As on a laptop,
// a container does not start with a port that another program holds.
func (x *exchange) syncPorts(answer *http.Response) error {
	if !x.has(dockercheck.ChangesPorts) || answer.StatusCode >= http.StatusMultipleChoices {
		return nil
	}
	ctx := x.r.Context()
	faults := x.Sync(ctx)
	if len(faults) == 0 || !x.has(dockercheck.Starts) {
		return nil
	}
	found, err := x.inspect(ctx)
	for port, bindings := range found.NetworkSettings.Ports {
		for _, binding := range bindings {
			number, _ := strconv.ParseUint(binding.HostPort, 10, 16)
			if fault := faults[uint16(number)]; fault != nil && port.Proto() == network.TCP {
				_ = x.query(ctx, http.MethodPost, "/containers/"+found.ID+"/kill", nil) // it may have ended
				return &dockercheck.Fault{Status: http.StatusConflict, Message: fmt.Sprintf(
					"Postern cannot publish port %d at the agent's localhost: %v. Stop what holds it, or choose another", number, fault)}
			}
		}
	}
	return err
}
