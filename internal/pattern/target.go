package pattern

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// Target is a name, *.name, an address or a CIDR block, with an optional port.
type Target struct {
	Name string
	// Wildcard matches names below Name at any depth, and never Name itself.
	Wildcard bool
	// Prefix is valid when Name is "".
	Prefix netip.Prefix
	// Port is 0 when none is named.
	Port    uint16
	AnyPort bool
}

// ParseTarget reads a target of a rule or a secret.
func ParseTarget(text string) (Target, error) {
	if strings.Contains(text, "://") {
		return Target{}, fmt.Errorf("%q is a URL: write only the host, such as api.example.com or api.example.com:8443", text)
	}
	var target Target
	hostText, portText := splitPort(text)
	switch {
	case portText == "*":
		target.AnyPort = true
	case hostText != text:
		var err error
		if target.Port, err = ParsePort(portText); err != nil {
			return Target{}, fmt.Errorf("%q: %w", text, err)
		}
	}
	if strings.Contains(hostText, "/") {
		prefix, err := netip.ParsePrefix(strings.NewReplacer("[", "", "]", "").Replace(hostText))
		switch {
		case err != nil:
			return Target{}, fmt.Errorf("%q is not a CIDR block such as 203.0.113.0/24; a path belongs under `paths`", text)
		case prefix != prefix.Masked():
			return Target{}, fmt.Errorf("%q has bits set beyond its length: write %s", text, prefix.Masked())
		case prefix.Addr().Is4In6():
			prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
		}
		target.Prefix = prefix
		return target, nil
	}
	hostText, target.Wildcard = strings.CutPrefix(hostText, "*.")
	if strings.Contains(hostText, "*") {
		return Target{}, fmt.Errorf("%q: a wildcard is one leading \"*.\" before a name, as in *.example.com", text)
	}
	host, err := ParseHost(hostText)
	switch {
	case err != nil:
		return Target{}, err
	case host.Name != "":
		target.Name = host.Name
	case target.Wildcard:
		return Target{}, fmt.Errorf("%q: for a range of addresses write a CIDR block, such as 203.0.113.0/24", text)
	default:
		target.Prefix = netip.PrefixFrom(host.Addr, host.Addr.BitLen())
	}
	return target, nil
}

// ParsePort reads a port number.
func ParsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("%q is not a port from 1 to 65535", text)
	}
	return uint16(port), nil
}

// MatchesHost reports whether the target covers host, whatever the port.
func (t Target) MatchesHost(host Host) bool {
	switch {
	case t.Name == "":
		return t.Prefix.Contains(host.Addr)
	case t.Wildcard:
		return strings.HasSuffix(host.Name, "."+t.Name)
	}
	return host.Name == t.Name
}

// CoversHosts reports whether every host that other matches is matched by t.
func (t Target) CoversHosts(other Target) bool {
	switch {
	case other.Name == "":
		return t.Name == "" && t.Prefix.Bits() <= other.Prefix.Bits() && t.Prefix.Contains(other.Prefix.Addr())
	case other.Wildcard:
		return t.Wildcard && (t.Name == other.Name || t.MatchesHost(Host{Name: other.Name}))
	}
	return t.MatchesHost(Host{Name: other.Name})
}

// String gives the canonical spelling.
func (t Target) String() string {
	host := t.Name
	switch {
	case t.Wildcard:
		host = "*." + host
	case host == "" && !t.Prefix.IsSingleIP():
		host = t.Prefix.String()
	case host == "" && t.Prefix.Addr().Is6():
		host = "[" + t.Prefix.Addr().String() + "]"
	case host == "":
		host = t.Prefix.Addr().String()
	}
	switch {
	case t.AnyPort:
		return host + ":*"
	case t.Port != 0:
		return host + ":" + strconv.Itoa(int(t.Port))
	}
	return host
}
