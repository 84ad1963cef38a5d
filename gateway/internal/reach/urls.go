package reach

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

// dots are what separates the labels of an international name.
const dots = ".。．｡"

var (
	schemePrefix = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*:)?[/\\]{2}`)
	plainUser    = regexp.MustCompile(`^[\w.~%:-]*$`)
	defaultPorts = map[string]uint16{"": 443, "//": 443, "https://": 443, "wss://": 443, "http://": 80, "ws://": 80}

	errAmbiguous = errors.New("servers differ on which host this URL names")
)

// parseURL returns what a server would fetch. A value such as a file's ID or a data: URL
// names no host. One that servers may read as different hosts is an error.
func parseURL(text string, isCut bool) (remotes []policy.Remote, _ error) {
	text = strings.TrimFunc(text, func(r rune) bool { return r <= ' ' })
	if strings.EqualFold(text[:min(len(text), len("data:"))], "data:") {
		return nil, nil
	}
	scheme := schemePrefix.FindString(text)
	rest := text[len(scheme):]
	end := strings.IndexAny(rest+"/", "/?#")
	authority, path := rest[:end], rest[end:]
	port, isWeb := defaultPorts[strings.ToLower(scheme)]
	beforeSlash, _, _ := strings.Cut(path, "/")
	switch {
	case strings.ContainsAny(text, "\x00\t\r\n"), strings.Contains(beforeSlash, "@"):
		return nil, errAmbiguous
	case scheme == "" && !strings.ContainsAny(authority, dots+":%") && (path != "" || !isCut):
		return nil, nil
	case isCut:
		return nil, fmt.Errorf("the URL is longer than %d KiB", maxValue>>10)
	case !isWeb:
		return nil, errors.New("the URL is not one of HTTP")
	}
	at := strings.LastIndexByte(authority, '@')
	if !plainUser.MatchString(authority[:max(at, 0)]) {
		return nil, errAmbiguous
	}
	host, namedPort, err := pattern.ParseAuthority(authority[at+1:])
	if err != nil {
		return nil, errors.New("the URL's host is not a name, or an address in the usual form")
	}
	target := pattern.Target{Name: host.Name, Port: cmp.Or(namedPort, port)}
	if host.Name == "" {
		target.Prefix = netip.PrefixFrom(host.Addr, host.Addr.BitLen())
	}
	path, _, _ = strings.Cut(path, "#")
	return []policy.Remote{{Target: target, Path: "/" + strings.TrimPrefix(path, "/"), HasUser: at >= 0}}, nil
}

// parseHosts reads an entry of a list of hosts. A path in it is ignored, since servers match
// it in their own ways. withBelow adds all names below a name.
func parseHosts(text string, withBelow bool) ([]policy.Remote, error) {
	text = strings.TrimSpace(text)
	authority, path, _ := strings.Cut(text[len(schemePrefix.FindString(text)):], "/")
	target, err := pattern.ParseTarget(authority)
	if err != nil || target.AnyPort || target.Name == "" && path != "" {
		return nil, errors.New("it is not a host such as example.com or *.example.com")
	}
	target.Port = cmp.Or(target.Port, 443)
	remotes := []policy.Remote{{Target: target}}
	if withBelow && target.Name != "" && !target.Wildcard {
		target.Wildcard = true
		remotes = append(remotes, policy.Remote{Target: target})
	}
	return remotes, nil
}
