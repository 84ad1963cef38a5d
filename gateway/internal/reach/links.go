package reach

import (
	"fmt"
	"html"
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
// in the text as it is written and as it is shown.
func parseLinks(text string, isCut bool) ([]policy.Remote, error) {
	if isCut {
		return nil, fmt.Errorf("the text is longer than %d KiB", maxText>>10)
	}
	seen := unseen.ReplaceAllString(text, "")
	shown := unseen.ReplaceAllString(html.UnescapeString(markup.ReplaceAllString(text, "")), "")
	remotes, err := parseReadings(text, seen, html.UnescapeString(text), shown)
	if err != nil {
		return nil, err
	}
	// Services differ on where a name ends. These readings spoil paths, so they only add hosts.
	more, err := parseReadings(beyondASCII.ReplaceAllString(seen, " "), beyondASCII.ReplaceAllString(shown, " "),
		symbol.ReplaceAllString(shown, " "), strings.ReplaceAll(shown, "_", ""))
	for _, remote := range more {
		if !slices.ContainsFunc(remotes, func(known policy.Remote) bool { return known.Target == remote.Target }) {
			remotes = append(remotes, remote)
		}
	}
	return remotes, err
}

func parseReadings(readings ...string) (remotes []policy.Remote, _ error) {
	for _, reading := range slices.Compact(readings) {
		urls := linksIn(reading)
		if len(urls) > maxLinks {
			return nil, fmt.Errorf("the text has more than %d links", maxLinks)
		}
		for _, url := range urls {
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

func linksIn(text string) (urls []string) {
	for _, match := range link.FindAllStringSubmatchIndex(text, -1) {
		group := func(i int) string { return text[max(match[2*i], 0):max(match[2*i+1], 0)] }
		start := strings.TrimRight(group(1), dots+":_-")
		if name := publicName(group(2)); name != "" {
			start = name + group(3)
		}
		if start == "" || strings.HasSuffix(start, "//") || len(urls) > maxLinks {
			continue
		}
		// Services differ on where a path ends, so the shortest and the longest both count.
		path := group(4)
		rest := text[match[1]:min(match[1]+maxValue, len(text))]
		longest := path + rest[:strings.IndexAny(rest+" ", " \t\r\n<>\"|")]
		urls = append(urls, start+strings.TrimRight(path, closingMarks))
		if url := start + strings.TrimRight(longest, closingMarks); path != "" && url != urls[len(urls)-1] {
			urls = append(urls, url)
		}
	}
	return urls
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
