package reach

import (
	"errors"
	"fmt"
	"html"
	"iter"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
)

const (
	maxLinks = 1000
	// maxLinkBytes bounds the links of all readings of a text. With no space between them,
	// each link runs on through those that follow.
	maxLinkBytes = 4 << 20
	// linkSize is the memory of a link, without its text.
	linkSize = 128
	// maxHost is the longest name, with four bytes for each letter.
	maxHost = 4 * 253
	// labelRune is part of a name's label. Many symbols count, because IDNA maps them to letters.
	labelRune = `(?:[\w-]|[^\x00-\x7f\pZ\pP])`
)

var (
	// link has a URL's scheme and authority, or a bare name; then a port; then the part of a path
	// that every service takes for one.
	link = regexp.MustCompile(`(?:((?i:https?)://(?:\[[0-9A-Fa-f:.]+\]|` + labelRune + `|[` + dots + `%:@])+)|(` +
		labelRune + `+(?:[` + dots + `]` + labelRune + `+)+)(:\d{1,5}\b)?)([/?#][\w/.~%?=&#+:@-]*)?`)
	// markup is what HTML and Markdown remove from a text, so that the letters around it join.
	markup = regexp.MustCompile("</?[A-Za-z][A-Za-z-]*(?:\\s[^<>]*)?>|\\]\\([^()\\s]*\\)|\\|\\||[\\\\*~`\\[]")
	// unseen is what Telegram removes before it looks for links, with its kind.
	unseen = regexp.MustCompile(`[\r\p{Cf}\p{Mn}\p{Zl}\p{Zp}]`)
	// beyondASCII ends a name for some services, as an emoji does in "example.com🙂".
	beyondASCII = regexp.MustCompile(`[^\x00-\x7f]`)
	// symbol ends it for those that take letters of any script.
	symbol = regexp.MustCompile(`[^\x00-\x7f\pL\pM\pN\pP]|_`)
)

// parseLinks returns each URL and bare name that a chat service might fetch for a preview,
// in the text as it is written and as it is shown. pay is told how many bytes of links it holds.
func parseLinks(text string, isCut bool, pay func(size int) error) ([]policy.Remote, error) {
	if isCut {
		return nil, fmt.Errorf("the text is longer than %d KiB", maxText>>10)
	}
	seen := unseen.ReplaceAllString(text, "")
	shown := unseen.ReplaceAllString(html.UnescapeString(markup.ReplaceAllString(text, "")), "")
	total := 0
	hold := func(url string) error {
		total += len(url) + linkSize
		if total > maxLinkBytes {
			return errors.New("the text has too many links with no space between them")
		}
		return pay(total)
	}
	remotes, err := parseReadings(hold, text, seen, html.UnescapeString(text), shown)
	if err != nil {
		return nil, err
	}
	// Services differ on where a name ends. These readings spoil paths, so they only add hosts.
	more, err := parseReadings(hold, beyondASCII.ReplaceAllString(seen, " "), beyondASCII.ReplaceAllString(shown, " "),
		symbol.ReplaceAllString(shown, " "), strings.ReplaceAll(shown, "_", ""))
	for _, remote := range more {
		if !slices.ContainsFunc(remotes, func(known policy.Remote) bool { return known.Target == remote.Target }) {
			remotes = append(remotes, remote)
		}
	}
	return remotes, err
}

func parseReadings(hold func(url string) error, readings ...string) (remotes []policy.Remote, _ error) {
	for _, reading := range slices.Compact(readings) {
		count := 0
		for url := range linksIn(reading) {
			count++
			if count > maxLinks {
				return nil, fmt.Errorf("the text has more than %d links", maxLinks)
			}
			if err := hold(url); err != nil {
				return nil, err
			}
			found, err := parseURL(url, len(url) > maxValue)
			if err != nil {
				return nil, err
			}
			remotes = append(remotes, found...)
		}
	}
	// A name with no dot, such as localhost, leads nowhere from a chat service.
	return slices.DeleteFunc(remotes, func(r policy.Remote) bool { return r.Target.Name != "" && !strings.Contains(r.Target.Name, ".") }), nil
}

func linksIn(text string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := text; ; {
			searched, match := rest, link.FindStringSubmatchIndex(rest)
			if match == nil {
				return
			}
			rest = rest[match[1]:]
			group := func(i int) string { return searched[max(match[2*i], 0):max(match[2*i+1], 0)] }
			start := strings.TrimRight(group(1), dots+":_-")
			if name := publicName(group(2)); name != "" {
				start = name + group(3)
			}
			if start == "" || strings.HasSuffix(start, "//") {
				continue
			}
			// Services differ on where a path ends, so the shortest and the longest both count.
			path, after := group(4), rest[:min(maxValue, len(rest))]
			shortest := start + strings.TrimRight(path, closingMarks)
			if !yield(shortest) {
				return
			}
			if end := strings.IndexAny(after, " \t\r\n<>\"|"); end >= 0 {
				after = after[:end]
			}
			if longest := start + strings.TrimRight(path+after, closingMarks); path != "" && longest != shortest && !yield(longest) {
				return
			}
		}
	}
}

const closingMarks = ".,:;!?)]'*`"

// publicName returns the longest start of word that is an address, or a name under a real
// top-level domain. It returns "" if there is none.
func publicName(word string) string {
	word = strings.Trim(word, "_-")
	if _, err := netip.ParseAddr(word); err == nil {
		return word
	}
	for strings.ContainsAny(word, dots) {
		if host, err := pattern.ParseHost(word); err == nil && host.Name != "" {
			if _, isReal := publicsuffix.PublicSuffix("a" + host.Name[max(strings.LastIndexByte(host.Name, '.'), 0):]); isReal {
				return word
			}
		}
		word = word[:max(0, strings.LastIndexAny(word[:min(len(word), maxHost)], dots+"-"))]
	}
	return ""
}
