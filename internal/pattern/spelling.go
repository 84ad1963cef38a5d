package pattern

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/http/httpguts"
)

// The Check functions are for what a person writes. Besides what cannot be parsed, they refuse
// what parses and yet matches nothing that was meant, such as /repos/{owner}. Stored rules are only parsed.

// CheckCharacters refuses the punctuation and invisible characters that editors and web pages put into text.
func CheckCharacters(text string) error {
	for _, r := range text {
		switch {
		case r <= '~' && r >= ' ':
		case unicode.In(r, unicode.Pi, unicode.Pf) || r == '„' || r == '‚':
			return fmt.Errorf("holds the curly quote %c: use straight quotes, or none", r)
		case unicode.Is(unicode.Pd, r) || r == '−':
			return fmt.Errorf("holds the dash %#U: type a plain hyphen", r)
		case !unicode.IsPrint(r) || unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point):
			return fmt.Errorf("holds the invisible character %U: type it again", r)
		case !unicode.In(r, unicode.L, unicode.M, unicode.Nd):
			return fmt.Errorf("holds %#U: type it again in plain characters", r)
		}
	}
	return nil
}

// variable matches the ways in which manuals and templates mark a part that varies.
var variable = regexp.MustCompile(`\$?\{+[^{}]*\}+|<[^<>]*>|\$[A-Za-z_]\w*|(?i:%7B[a-z_-]+%7D)`)

// capitals matches the words that manuals write in capitals for a part that varies.
const capitals = `(OWNER|REPO|REPOSITORY|ORG|USER|USERNAME|TEAM|PROJECT|BRANCH|BUCKET|PATH|REGION|LOCATION|ACCOUNT|TENANT|HOST|HOSTNAME|SUBDOMAIN|` +
	`([A-Z]+[_-])*(ID|NAME|NUMBER|SLUG|SHA)|YOUR[_-][A-Z_-]+)`

var (
	// namedLabel matches a variable before a domain in lower case, as in s3.REGION.amazonaws.com.
	namedLabel   = regexp.MustCompile(`(?P<before>^|[.-])` + capitals + `(?P<after>[.-].*[a-z].*\.)`)
	urlParts     = regexp.MustCompile(`^(?:[A-Za-z*][\w+.*-]*://)?(?:[^/@]*@)?([^/?#]*)([^?#]*)`)
	mixedScripts = regexp.MustCompile(`[a-z][^.]*[\p{Cyrillic}\p{Greek}]|[\p{Cyrillic}\p{Greek}][^.]*[a-z]`)
)

// CheckTarget returns what is wrong with a target, and how to write it.
func CheckTarget(text string) error {
	target, err := ParseTarget(text)
	if err != nil {
		return explainTarget(text, err)
	}
	if namedLabel.MatchString(text) {
		return fmt.Errorf("%q holds a variable in capitals, which nothing fills in: write the name in lower case, or %q",
			text, namedLabel.ReplaceAllString(text, "${before}*${after}"))
	}
	if !strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII }) {
		return nil
	}
	// Punycode can spell any character, so such a name is valid, though nobody can register it.
	name, _ := punycode.ToUnicode(target.Name)
	err = CheckCharacters(name)
	if err == nil && mixedScripts.MatchString(name) {
		err = errors.New("mixes Latin letters with Greek or Cyrillic ones that look alike: type it again")
	}
	if err != nil {
		return fmt.Errorf("%q %w. If the name really has that character, write %s", text, err, target)
	}
	return nil
}

// explainTarget words the error of ParseTarget for the notations of other tools.
func explainTarget(text string, cause error) error {
	if err := CheckCharacters(text); err != nil {
		return fmt.Errorf("%q %w", text, err)
	}
	isTarget := func(text string) bool { return !strings.Contains(text, "/") && parses(text) }
	host, _ := splitPort(text)
	url := urlParts.FindStringSubmatch(text)
	_, addrErr := netip.ParseAddr(strings.Trim(url[1], "[]"))
	switch starred := variable.ReplaceAllString(text, "*"); {
	case strings.Trim(host, "*.") == "" && text != "":
		return fmt.Errorf("%q names no domain: for every host, set egress.default", text)
	case strings.HasPrefix(text, ".") && isTarget(text[1:]):
		return fmt.Errorf(`%q starts with a dot: write %s for that name, and "*%s" for the names below it`, text, text[1:], text)
	case starred != text && isTarget(starred):
		return fmt.Errorf("%q holds a variable, which nothing fills in: write the name, or %q", text, starred)
	case strings.ContainsAny(text, `\^$|(`):
		return fmt.Errorf(`%q is not a host name, and regular expressions are not supported: list the names, or use a star, as in "*.example.com"`, text)
	case strings.ContainsAny(text, " ,;"):
		return fmt.Errorf("%q holds a space or a separator: give each host an entry of its own, as in [a.example, b.example]", text)
	case !isTarget(url[1]) || addrErr == nil && !strings.Contains(text, "://"):
	case strings.Trim(url[2], "/*") != "":
		return fmt.Errorf("%q is a URL: write only the host, %q; a path belongs under `paths`, as in [%q]", text, url[1], url[2])
	default:
		return fmt.Errorf("%q is a URL: write only the host, %q", text, url[1])
	}
	return cause
}

func parses(target string) bool {
	_, err := ParseTarget(target)
	return err == nil
}

var (
	// anyDepth matches a segment that stands for the rest of a path in some router or manual.
	anyDepth = regexp.MustCompile(`^(\(?\.[*+]\)?\$?|\.\.\.+|…|\*(path|filepath|splat|rest)|:\w+[*+]|\{[*+]\w+\}|\{\w+(\.\.\.|\+|=\*\*)\}|\[+\.\.\.\w+\]+)$`)
	// namedSegment matches a variable that starts a segment: :id, [id], OWNER, TEAM_ID or YOUR_TEAM.
	namedSegment = regexp.MustCompile(`^(:[A-Za-z_]\w*|\[\w+\]|` + capitals + `(\.git)?$)`)
	// oddInSegment matches what belongs to regular expressions, lists and prose more often than to a path.
	oddInSegment = regexp.MustCompile(`[ "'` + "`" + `$&(),;<>\[\\\]^{|}]|^\.\*|\.\+|\.$`)
	// dollarSegments are fixed parts of OData's and Google's APIs.
	dollarSegments = []string{"$batch", "$count", "$metadata", "$ref", "$value", "$discovery", "$rpc"}

	methodAndPath = regexp.MustCompile(`^\s*([A-Za-z]+)\s+(\S+)`)
	stars         = regexp.MustCompile(`\*+`)
)

// CheckPath returns what is wrong with a path pattern, and how to write it.
func CheckPath(text string) error {
	if !strings.HasPrefix(text, "/") || strings.ContainsAny(text, "?#") {
		if err := explainPath(text); err != nil {
			return err
		}
	}
	if _, err := ParsePath(text); err != nil {
		return err
	}
	segments := strings.Split(text, "/")
	odd := slices.IndexFunc(segments, isOdd)
	if odd < 0 {
		return nil
	}
	problem := CheckCharacters(text)
	switch {
	case problem != nil:
	case strings.ContainsAny(withStars(segments[odd]), " ,;"):
		problem = errors.New("holds a space or a separator: give each path an entry of its own, with nothing around it")
	default:
		problem = fmt.Errorf("would match only the very text %q: write * for a segment that varies, and ** for any number of them", segments[odd])
	}
	message := fmt.Sprintf("%q %v", text, problem)
	for i, segment := range segments {
		segments[i] = withStars(segment)
	}
	if !slices.ContainsFunc(segments, isOdd) {
		message += fmt.Sprintf(", as in %q", strings.Join(segments, "/"))
	}
	if literal := EscapePath(text); !slices.ContainsFunc(strings.Split(literal, "/"), isOdd) {
		message += fmt.Sprintf(". If the path really has that text, write %q", literal)
	}
	return errors.New(message)
}

// explainPath words the error for a text that is more than a path, or returns nil.
func explainPath(text string) error {
	if err := CheckCharacters(text); err != nil {
		return fmt.Errorf("%q %w", text, err)
	}
	url := urlParts.FindStringSubmatch(text)
	switch request := methodAndPath.FindStringSubmatch(text); {
	case request != nil:
		return fmt.Errorf("%q is a method and a path: write methods: [%s] and paths: [%q]", text, request[1], request[2])
	case strings.HasPrefix(text, "^"):
		return fmt.Errorf("%q is a regular expression, which is not supported: write * for one segment and ** for any number, as in /repos/*/issues/**", text)
	case strings.HasPrefix(text, "/"):
		return fmt.Errorf("%q has a query or a fragment, which a path pattern cannot match: write %q. "+
			"To limit a parameter's values, use `fields` on an allow", text, url[2])
	case strings.Contains(text, "://") && url[2] != "":
		return fmt.Errorf("%q is a URL: write only the path, %q, and list the host among the rule's targets", text, url[2])
	}
	return nil
}

// isOdd reports whether a segment is probably not meant as the text that it is.
func isOdd(segment string) bool {
	if slices.Contains(dollarSegments, segment) {
		return false
	}
	return CheckCharacters(segment) != nil || oddInSegment.MatchString(segment) ||
		anyDepth.MatchString(segment) || namedSegment.MatchString(segment) || variable.MatchString(segment)
}

// withStars returns segment with stars in place of its variables.
func withStars(segment string) string {
	switch {
	case !isOdd(segment):
		return segment
	case anyDepth.MatchString(segment):
		return "**"
	}
	return stars.ReplaceAllString(variable.ReplaceAllString(namedSegment.ReplaceAllString(segment, "*"), "*"), "*")
}

// EscapePath percent-encodes what CheckPath would refuse in path. The pattern matches the same requests.
func EscapePath(path string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_~*%@=!.:+"
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		if !isOdd(segment) {
			continue
		}
		var escaped strings.Builder
		for at, c := range []byte(segment) {
			isMark := at == 0 && namedSegment.MatchString(segment) || c == '.' && (at == 0 || at == len(segment)-1) || c == '+'
			if isMark || strings.IndexByte(plain, c) < 0 {
				fmt.Fprintf(&escaped, "%%%02X", c)
			} else {
				escaped.WriteByte(c)
			}
		}
		segments[i] = escaped.String()
	}
	return strings.Join(segments, "/")
}

// Methods lists the methods of HTTP and WebDAV, and those of some caches and secret stores, the usual ones first.
var Methods = strings.Fields(`GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY
	ACL BASELINE-CONTROL BIND CHECKIN CHECKOUT COPY LABEL LINK LOCK MERGE MKACTIVITY MKCALENDAR MKCOL MKREDIRECTREF MKWORKSPACE
	MOVE ORDERPATCH PROPFIND PROPPATCH REBIND REPORT SEARCH UNBIND UNCHECKOUT UNLINK UNLOCK UPDATEREDIRECTREF VERSION-CONTROL
	BAN PURGE LIST SCAN TRACK NOTIFY SUBSCRIBE UNSUBSCRIBE`)

// CheckMethod returns an error unless text is one word that could be a method.
func CheckMethod(text string) error {
	if err := CheckCharacters(text); err != nil {
		return fmt.Errorf("%q %w", text, err)
	}
	switch {
	case slices.Contains([]string{"*", "ALL", "ANY"}, strings.ToUpper(text)):
		return fmt.Errorf("%q is not an HTTP method: for every method, leave `methods` out", text)
	case !httpguts.ValidHeaderFieldName(text) || strings.ContainsAny(text, "!#$%&'*+.^`|~"):
		return fmt.Errorf("%q is not an HTTP method: give each an entry of its own, as in [PUT, DELETE]", text)
	}
	return nil
}
