// Package pattern parses and matches the hosts, targets and paths that rules and
// secrets name.
package pattern

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"golang.org/x/net/idna"
)

// Host is a name or an address in its one canonical spelling.
type Host struct {
	// Name is lower-case ASCII with no final dot, or "" for an address.
	Name string
	Addr netip.Addr
}

func (h Host) String() string {
	if h.Name != "" {
		return h.Name
	}
	return h.Addr.String()
}

// ErrNumericHost marks a host such as 2130706433 or 127.1, which some resolvers
// read as an address and others as a name.
var ErrNumericHost = errors.New("write an address as four decimal numbers, such as 203.0.113.7")

// Underscores are not valid in host names, but real ones have them.
var punycode = idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false))

// ParseHost reads a name or an address. An IPv6 address may be in brackets.
func ParseHost(text string) (Host, error) {
	if strings.Contains(text, ":") {
		bare := text
		if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
			bare = text[1 : len(text)-1]
		}
		addr, err := netip.ParseAddr(bare)
		if err != nil || addr.Zone() != "" {
			return Host{}, fmt.Errorf("%q is not a name or an address", text)
		}
		return Host{Addr: addr.Unmap()}, nil
	}
	name := strings.ToLower(text)
	if strings.ContainsFunc(text, func(r rune) bool { return r > 0x7f }) {
		var err error
		if name, err = punycode.ToASCII(text); err != nil {
			return Host{}, fmt.Errorf("%q is not a valid international name", text)
		}
	}
	name = strings.TrimSuffix(name, ".")
	if isNumber(name[strings.LastIndexByte(name, '.')+1:]) {
		addr, err := netip.ParseAddr(name)
		if err != nil {
			return Host{}, fmt.Errorf("%q is an ambiguous numeric host: %w", text, ErrNumericHost)
		}
		return Host{Addr: addr}, nil
	}
	if !validName(name) {
		return Host{}, fmt.Errorf("%q is not a host name: use letters, digits, hyphens and dots, as in api.example.com", text)
	}
	return Host{Name: name}, nil
}

func isNumber(label string) bool {
	if digits, ok := strings.CutPrefix(label, "0x"); ok {
		return strings.Trim(digits, "0123456789abcdef") == ""
	}
	return label != "" && label[0] <= '9' && strings.Trim(label, "0123456789") == ""
}

func validName(name string) bool {
	length := 0
	for i := range len(name) {
		switch c := name[i]; {
		case c == '.' && length > 0:
			length = 0
		case length < 63 && ('a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_'):
			length++
		default:
			return false
		}
	}
	return length > 0 && len(name) <= 253
}

// ParseAuthority reads "HOST" or "HOST:PORT". The port is 0 when there is none.
func ParseAuthority(text string) (Host, uint16, error) {
	hostText, portText := splitPort(text)
	host, err := ParseHost(hostText)
	if err != nil || portText == "" {
		return host, 0, err
	}
	port, err := ParsePort(portText)
	return host, port, err
}

// splitPort leaves a bare IPv6 address whole.
func splitPort(text string) (host, port string) {
	colon := strings.LastIndexByte(text, ':')
	if colon < 0 || strings.HasSuffix(text, "]") {
		return text, ""
	}
	host = text[:colon]
	if strings.Contains(host, ":") && !strings.HasSuffix(host, "]") && !strings.Contains(host, "/") {
		return text, ""
	}
	return host, text[colon+1:]
}
