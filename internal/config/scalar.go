package config

import (
	"fmt"
	"math"
	"net/netip"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"

	"github.com/postern-sandbox/postern/internal/pattern"
)

// scalarParser returns the function that reads text into target, or nil if
// target's type is not written as a single value.
func scalarParser(target any) func(string) error {
	switch into := target.(type) {
	case *string:
		return func(text string) error { *into = text; return nil }
	case *bool:
		return expecting("true or false", into, parseBool)
	case *int:
		return expecting("a whole number", into, strconv.Atoi)
	case *float64:
		return expecting("a number such as 1.5", into, parseFloat)
	case *Bytes:
		return expecting("a size such as 512m or 4g", into, parseBytes)
	case *time.Duration:
		return expecting("a time such as 30s or 2m", into, time.ParseDuration)
	case *netip.Addr:
		return expecting("an address such as 203.0.113.10", into, netip.ParseAddr)
	case *netip.Prefix:
		return expecting("a CIDR block such as 100.127.0.0/16", into, netip.ParsePrefix)
	case *Port:
		return expecting(`"PORT" or "HOST_PORT:AGENT_PORT"; ports are published on 127.0.0.1 only`, into, parsePort)
	case *Mount:
		return expecting(`"SOURCE:/TARGET", with ":ro" or ":rw" after it if you like`, into, parseMount)
	}
	return nil
}

func expecting[T any](expected string, into *T, parse func(string) (T, error)) func(string) error {
	return func(text string) (err error) {
		if *into, err = parse(text); err != nil {
			return fmt.Errorf("got %q, expected %s", text, expected)
		}
		return nil
	}
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, strconv.ErrSyntax
}

func parseFloat(text string) (float64, error) {
	number, err := strconv.ParseFloat(text, 64)
	if math.IsNaN(number) {
		return 0, strconv.ErrSyntax
	}
	return number, err
}

func parseBytes(text string) (Bytes, error) {
	size, err := units.RAMInBytes(text)
	return Bytes(size), err
}

func (b Bytes) String() string { return units.BytesSize(float64(b)) }

func parsePort(text string) (port Port, err error) {
	host, agent, both := strings.Cut(strings.TrimPrefix(text, "127.0.0.1:"), ":")
	if !both {
		agent = host
	}
	if port.Host, err = pattern.ParsePort(host); err == nil {
		port.Agent, err = pattern.ParsePort(agent)
	}
	return port, err
}

func parseMount(text string) (Mount, error) {
	rest, readOnly := strings.CutSuffix(text, ":ro")
	if !readOnly {
		rest = strings.TrimSuffix(text, ":rw")
	}
	source, target, _ := strings.Cut(rest, ":")
	if source == "" || !path.IsAbs(target) || strings.Contains(target, ":") {
		return Mount{}, strconv.ErrSyntax
	}
	return Mount{Source: source, Target: path.Clean(target), ReadOnly: readOnly}, nil
}
