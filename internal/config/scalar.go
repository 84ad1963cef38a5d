package config

import (
	"net/netip"
	"path"
	"reflect"
	"strconv"
	"strings"

	"github.com/docker/go-units"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// scalarParser returns the function that reads text into target, or nil if
// target's type is not written as a single value.
func scalarParser(target any) func(string) error {
	switch into := target.(type) {
	case *Bytes:
		return yamlfile.Expecting("a size such as 512m or 4g", into, parseBytes)
	case *netip.Addr:
		return yamlfile.Expecting("an address such as 203.0.113.10", into, netip.ParseAddr)
	case *netip.Prefix:
		return yamlfile.Expecting("a CIDR block such as 100.127.0.0/16", into, netip.ParsePrefix)
	case *Port:
		return yamlfile.Expecting(`"PORT" or "HOST_PORT:AGENT_PORT"; ports are published on 127.0.0.1 only`, into, parsePort)
	case *Mount:
		return yamlfile.Expecting(`"SOURCE:/TARGET", with ":ro", ":rw" or ":ro,unsafe" after it if you like`, into, parseMount)
	}
	return nil
}

// IsSingleValue reports whether a type of this package is written as one value.
func IsSingleValue(kind reflect.Type) bool { return scalarParser(reflect.New(kind).Interface()) != nil }

func parseBytes(text string) (Bytes, error) {
	size, err := units.RAMInBytes(text)
	return Bytes(size), err
}

func parsePort(text string) (port Port, err error) {
	host, agent, both := strings.Cut(strings.TrimPrefix(text, "127.0.0.1:"), ":")
	if !both {
		agent = host
	}
	port.Host, err = pattern.ParsePort(host)
	if err == nil {
		port.Agent, err = pattern.ParsePort(agent)
	}
	return port, err
}

func parseMount(text string) (mount Mount, _ error) {
	parts := strings.Split(text, ":")
	if len(parts) < 2 || len(parts) > 3 || parts[0] == "" || !path.IsAbs(parts[1]) {
		return Mount{}, strconv.ErrSyntax
	}
	mount.Source, mount.Target = parts[0], path.Clean(parts[1])
	if len(parts) == 2 {
		return mount, nil
	}
	for flag := range strings.SplitSeq(parts[2], ",") {
		switch flag {
		case "ro":
			mount.ReadOnly = true
		case "unsafe":
			mount.Unsafe = true
		case "rw":
		default:
			return Mount{}, strconv.ErrSyntax
		}
	}
	return mount, nil
}
