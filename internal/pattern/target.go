package pattern

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// Target is a name with or without stars, an address or a CIDR block, with an optional port.
type Target struct {
	// Name may hold stars, each of which matches any text within one label.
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
		name, err := parseStarred(hostText)
		if err != nil {
			return Target{}, fmt.Errorf("%q: %w", text, err)
		}
		target.Name = name
		return target, nil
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
	if t.Name == "" {
		return t.Prefix.Contains(host.Addr)
	}
	extra, matches := alignLabels(t.Name, host.Name, Glob)
	return matches && (extra == 0 && !t.Wildcard || extra > 0 && t.Wildcard)
}

// CoversHosts reports whether every host that other matches is matched by t.
func (t Target) CoversHosts(other Target) bool {
	if other.Name == "" {
		return t.Name == "" && t.Prefix.Bits() <= other.Prefix.Bits() && t.Prefix.Contains(other.Prefix.Addr())
	}
	return (t.Wildcard || !other.Wildcard) && t.MatchesHost(other.Sample())
}

// SharesHosts reports whether some name, or some address, is matched by both targets.
func (t Target) SharesHosts(other Target) bool {
	if t.Name == "" || other.Name == "" {
		return t.Prefix.Overlaps(other.Prefix)
	}
	extra, matches := alignLabels(t.Sample().Name, other.Sample().Name, globsIntersect)
	return matches && (extra == 0 || extra > 0 && t.Wildcard || extra < 0 && other.Wildcard)
}

// Sample returns a host that t matches. Its stars stay in the name, so that no target
// with a narrower name matches it too.
func (t Target) Sample() Host {
	if t.Wildcard {
		return Host{Name: "*." + t.Name}
	}
	return Host{Name: t.Name, Addr: t.Prefix.Addr()}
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
