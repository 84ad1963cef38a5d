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
	// labelRune is part of a name's label. Many symbols count, because IDNA maps them to letters.
	labelRune = `(?:[\w-]|[^\x00-\x7f\pZ\pP])`
)

var (
	// link has a URL's scheme and authority, or a bare name; then a port; then the part of a path
	// that every service takes for one.
	link = regexp.MustCompile(`(?:((?i:https?)://(?:\[[0-9A-Fa-f:.]+\]|` + labelRune + `|[` + dots + `%:@])+)|(` +
		labelRune + `+(?:[` + dots + `]` + labelRune + `+)+)(:\d{1,5}\b)?)([/?#][\w/.~%?=&#+:@-]*)?`)
	// markup is what HTML and Markdown remove from a text, so that the letters around it join.
	markup = regexp.MustCompile("</?[A-Za-z][A-Za-z-]*(?:\\s[^<>]*)?>|\\]\\([^()\\s]*\\)|\\|\\||[\\\\*~`\\[]|\\B_+\\b|\\b_+\\B")
	// unseen is what Telegram removes before it looks for links, with its kind.
	unseen = regexp.MustCompile(`[\r\p{Cf}\p{Mn}\p{Zl}\p{Zp}]`)
	// beyondASCII ends a name for some services, as an emoji does in "example.com🙂".
	beyondASCII = regexp.MustCompile(`[^\x00-\x7f]`)
)

// parseLinks returns each URL and bare name that a chat service might fetch for a preview,
// in the text as it is written and as it is shown.
func parseLinks(text string, isCut bool) ([]policy.Remote, error) {
	if isCut {
		return nil, fmt.Errorf("the text is longer than %d KiB", maxText>>10)
	}
	var remotes []policy.Remote
	shown := html.UnescapeString(markup.ReplaceAllString(text, ""))
	seen := unseen.ReplaceAllString(text, "")
	for _, reading := range slices.Compact([]string{text, seen, beyondASCII.ReplaceAllString(seen, " "), html.UnescapeString(text), shown}) {
		for _, url := range linksIn(reading) {
			found, err := parseURL(url, len(url) > maxValue)
			if err != nil {
				return nil, err
			}
			remotes = append(remotes, found...)
			if len(remotes) > maxLinks {
				return nil, fmt.Errorf("the text has more than %d links", maxLinks)
			}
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
		if path != "" {
			urls = append(urls, start+strings.TrimRight(longest, closingMarks))
		}
	}
	return slices.Compact(urls)
}

const closingMarks = ".,:;!?)]'*`"

// publicName returns the longest start of word that is an address, or a name under a real
// top-level domain. It returns "" if there is none.
func publicName(word string) string {
	word = strings.Trim(word, "_-")
	if _, err := netip.ParseAddr(word); err == nil {
		return word
	}
	for len(word) <= maxValue && strings.ContainsAny(word, dots) {
		if host, err := pattern.ParseHost(word); err == nil && host.Name != "" {
			if _, isReal := publicsuffix.PublicSuffix("a" + host.Name[max(strings.LastIndexByte(host.Name, '.'), 0):]); isReal {
				return word
			}
		}
		word = word[:strings.LastIndexAny(word[:min(len(word), 4*maxName)], dots+"_")+1]
		word = strings.TrimRight(word, dots+"_")
	}
	return ""
}
