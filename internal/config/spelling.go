package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

// These checks refuse what is valid and yet matches nothing that its writer meant. ParseStored skips them.

// misspeltEgress reports the faults in the spelling of the rules and the proxy's exceptions, and whether there are any.
func (v *validator) misspeltEgress(egress *Egress) (found bool) {
	for i := range egress.Rules {
		found = v.misspelt(gatewayconf.RuleKey(i), &egress.Rules[i]) || found
	}
	if egress.Proxy != nil {
		found = v.misspeltList("egress.proxy.except", egress.Proxy.Except, pattern.CheckTarget) || found
	}
	return found
}

func (v *validator) misspeltList(key string, items []string, check func(string) error) (found bool) {
	if v.cfg.stored {
		return false
	}
	v.each(key, items, func(item string) error {
		err := check(item)
		found = found || err != nil
		return err
	})
	return found
}

// misspelt reports the faults in the spelling of a rule, and whether there are any.
func (v *validator) misspelt(key string, rule *Rule) (found bool) {
	each := func(name string, items []string, check func(string) error) {
		found = v.misspeltList(key+"."+name, items, check) || found
	}
	each("allow", rule.Allow, pattern.CheckTarget)
	each("deny", rule.Deny, v.checkRefusedTarget)
	if rule.Private {
		each("ask", rule.Ask, pattern.CheckTarget)
	} else {
		each("ask", rule.Ask, v.checkRefusedTarget)
	}
	if len(rule.Allow) > 0 {
		each("paths", rule.Paths, pattern.CheckPath)
	} else {
		each("paths", rule.Paths, checkRefusedPath)
	}
	if len(rule.Methods) == 1 && strings.EqualFold(rule.Methods[0], "CONNECT") {
		each("methods", rule.Methods, func(string) error {
			return errors.New("no request is judged as CONNECT: for every connection to the host, leave `methods` out")
		})
	}
	each("methods", rule.Methods, func(method string) error { return checkKnownMethod(method, len(rule.Allow) == 0 || rule.Limited()) })
	if rule.Push != nil {
		each("push.repos", rule.Push.Repos, func(repo string) error { return checkRepository(repo, slices.Concat(rule.Allow, rule.Ask)) })
		each("push.refs", rule.Push.Refs, checkWords)
	}
	if rule.MCP != nil {
		each("mcp.tools", rule.MCP.Tools, checkTool)
		each("mcp.deny_tools", rule.MCP.DenyTools, checkTool)
	}
	if rule.Reach != nil {
		for i, place := range rule.Reach.Places {
			each(fmt.Sprintf("reach.places[%d].paths", i), place.Paths, checkRefusedPath)
			each(fmt.Sprintf("reach.places[%d].methods", i), place.Methods, func(method string) error { return checkKnownMethod(method, true) })
		}
	}
	for _, name := range slices.Sorted(maps.Keys(rule.Fields)) {
		each("fields."+name, rule.Fields[name], checkFieldValue)
	}
	return found
}

var (
	// strayMark matches a name, with no port, that has kept a list's dash or Markdown's emphasis.
	strayMark = regexp.MustCompile(`^-[^:]*$|[-_]$`)
	// dotStar matches what is "any text" in a regular expression, and a dot and any text in a pattern.
	dotStar = regexp.MustCompile(`([^*/])\.\*`)
)

// checkRefusedPath also refuses /admin.*, which would leave /admin and /admin/users open.
func checkRefusedPath(text string) error {
	if err := pattern.CheckPath(text); err != nil || !dotStar.MatchString(text) {
		return err
	}
	return fmt.Errorf("%q would need a dot there, as regular expressions are not supported: for any text write %q, with /** after it for what lies below. "+
		"If you mean the dot, write %q", text, dotStar.ReplaceAllString(text, "${1}*"), dotStar.ReplaceAllString(text, "${1}%2E*"))
}

// checkRefusedTarget also refuses a bare word, such as `all` or `github`, unless the file uses it as a host.
func (v *validator) checkRefusedTarget(text string) error {
	if err := pattern.CheckTarget(text); err != nil {
		return err
	}
	if strayMark.MatchString(text) {
		return fmt.Errorf("%q has a stray mark at one end: write %s. If the name really has it, write \"%[1]s:*\"", text, strings.Trim(text, "-_"))
	}
	if target, _ := pattern.ParseTarget(text); strings.ContainsAny(target.String(), ".:") {
		return nil
	}
	isThisHost := func(other string) bool {
		host, _, _ := strings.Cut(other, ":")
		return strings.EqualFold(host, text)
	}
	isAllowed := func(rule Rule) bool { return slices.ContainsFunc(rule.Allow, isThisHost) }
	_, hasAddress := v.cfg.DNS.Hosts[text]
	return unless(isThisHost("localhost") || hasAddress || slices.ContainsFunc(v.cfg.Egress.Rules, isAllowed),
		`%q matches only a host whose whole name is that word: write the full name, such as example.com, or set egress.default for every host. `+
			`If that is the whole name, write "%[1]s:*"`, text)
}

// checkKnownMethod refuses an unknown method if the rule restricts, since a typo would then let everything pass.
func checkKnownMethod(method string, restricts bool) error {
	if err := pattern.CheckMethod(method); err != nil || slices.Contains(pattern.Methods, strings.ToUpper(method)) {
		return err
	}
	if near := yamlfile.Nearest(method, []string{"get", "head", "post", "put", "patch", "delete", "options"}); near != "" {
		return fmt.Errorf("%q is not an HTTP method: did you mean %s?", method, strings.ToUpper(near))
	}
	return unless(!restricts, "%q is not a known HTTP method, such as GET, POST, PUT, PATCH or DELETE. "+
		"To refuse a service's own method, allow the other methods and then deny the host", method)
}

// checkRepository checks an entry of push.repos in a rule for these hosts.
func checkRepository(repo string, hosts []string) error {
	first, _, _ := strings.Cut(repo, "/")
	isHost := func(target string) bool { return strings.EqualFold(first, strings.Split(target, ":")[0]) }
	if strings.Index(first, ":") > 0 || slices.ContainsFunc(hosts, isHost) {
		return fmt.Errorf("%q starts with a host: write only the repository's path, such as acme/shop", repo)
	}
	return pattern.CheckPath("/" + strings.TrimPrefix(repo, "/"))
}

var (
	notInWords = regexp.MustCompile(`[\s"'` + "`" + `$(),;<>?\[\\\]^{|}]|(^|[_/-])\.[*+]`)
	// clientPrefix is how agents name a server's tool in their own settings.
	clientPrefix = regexp.MustCompile(`^mcp__.+?__(.+)$`)
)

// checkWords checks a name in which only * is special.
func checkWords(text string) error {
	if err := pattern.CheckCharacters(text); err != nil {
		return fmt.Errorf("%q %w", text, err)
	}
	return unless(text != "" && !notInWords.MatchString(text),
		"%q is not one name: give each an entry of its own, and write * for any text. Variables and regular expressions are not supported", text)
}

func checkTool(name string) error {
	if parts := clientPrefix.FindStringSubmatch(name); parts != nil {
		return fmt.Errorf("%q is the agent's name for the tool, which the server never sees: write %q", name, parts[1])
	}
	// A dot may be part of a name, but a deny that ends in .* is nearly always a regular expression.
	if stem, isRegexp := strings.CutSuffix(name, ".*"); isRegexp {
		return fmt.Errorf("%q would need a dot in the name, as regular expressions are not supported: write %q", name, stem+"*")
	}
	return checkWords(name)
}

var shellVariable = regexp.MustCompile(`^\$\{\w+\}$`)

func checkFieldValue(value string) error {
	return unless(!shellVariable.MatchString(value), "%q is a variable, which nothing fills in: write the value", value)
}
