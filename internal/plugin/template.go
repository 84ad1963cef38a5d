package plugin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
)

var (
	// template is {{ OPTION }}, {{ OPTION | FILTER }} or {{ "{{" }}. Other braces are text.
	template = regexp.MustCompile(`\{\{\s*(?:"\{\{"\s*|([A-Za-z_][\w-]*)\s*(?:\|\s*(\w+)\s*)?)\}\}`)
	// entryCondition is {{ if CONDITION }}, at the start of a list's entry.
	entryCondition = regexp.MustCompile(`^\{\{\s*if\s+([a-z][^{}]*)\}\}\s*`)
	// plainWord means the same in a shell, JSON, TOML and INI, in quotes or not.
	plainWord = regexp.MustCompile(`^[\w@%+:./-]*$`)

	scriptKey = regexp.MustCompile(`\.steps\[\d+\]\.script$`)
	gitKey    = regexp.MustCompile(`\.git\[\d+\]\.value$`)
	fileKey   = regexp.MustCompile(`(^|\.)config\.agent\.files\.`)

	interpreter = regexp.MustCompile(`^((ba|da|z|k|a|c|tc|fi)?sh|python[\d.]*|node(js)?|perl|ruby|php|su|runuser|env)$`)
	// scriptFlag comes before an interpreter's program: -c, -euc, -e, -p, -r, -S or --eval.
	scriptFlag = regexp.MustCompile(`^(-[A-Za-z]*[ceEprS][A-Za-z]*|--eval|--print|--command)$`)
	flagStart  = regexp.MustCompile(`^-[A-Za-z-]*`)
)

var errInScript = errors.New(`is a script, where an option could become code: hand the option over under ` +
	"`env`, or as a later argument, and use it in quotes as \"$NAME\" or \"$1\"")

// Templates fills in the templates of one part. It implements yamlfile.Templates.
type Templates struct {
	use Use
	// dry checks the templates of a part that does not apply, and yields no values.
	dry bool
}

// Templates returns the Templates for a part. If the part does not apply, they only check it.
func (u Use) Templates(part Part) Templates { return Templates{use: u, dry: !u.Applies(part)} }

// Templates returns Templates that only check a part, with no options given.
func (p *Plugin) Templates() Templates { return Templates{use: Use{Plugin: p}, dry: true} }

// Value returns text with each template filled in.
func (t Templates) Value(key, text string) (value string, ok bool, err error) {
	used, lists, err := t.check(text)
	switch {
	case err != nil:
		return "", false, err
	case used && (scriptKey.MatchString(key) || gitKey.MatchString(key) && strings.HasPrefix(text, "!")):
		return "", false, errInScript
	case len(lists) > 0:
		return "", false, fmt.Errorf("%s is a list: use it in a list's entry, or write {{ %[1]s | join }} or {{ %[1]s | json }}", lists[0])
	case used && t.dry:
		return "", false, nil
	}
	// A file may be a script, and to git some values are commands.
	value, err = t.fill(text, "", fileKey.MatchString(key) || gitKey.MatchString(key))
	return value, err == nil, err
}

// Entries is Value for an entry of a list, which is repeated for each entry of a
// list option that it names, and left out if it starts with a condition that fails.
func (t Templates) Entries(_ string, earlier []string, text string) ([]string, error) {
	var only Part
	for entryCondition.MatchString(text) {
		found := entryCondition.FindStringSubmatch(text)
		only.If, text = append(only.If, found[1]), text[len(found[0]):]
		if err := t.use.checkCondition(only, found[1]); err != nil {
			return nil, err
		}
	}
	used, lists, err := t.check(text)
	switch {
	case err != nil:
		return nil, err
	case used && expectsScript(earlier, text):
		return nil, errInScript
	case len(lists) > 1:
		return nil, fmt.Errorf("names the lists %s and %s: an entry can be repeated for only one", lists[0], lists[1])
	case used && t.dry, !t.dry && !t.use.Applies(only):
		return nil, nil
	}
	entries := []string{""}
	if len(lists) == 1 {
		entries = slices.Clone(t.use.Values[lists[0]])
	}
	for i, entry := range entries {
		if entries[i], err = t.fill(text, entry, false); err != nil {
			return nil, err
		}
	}
	return entries, nil
}

// ScriptsAcross reports whether a word of command is an interpreter's program only
// because entrypoint comes first. Templates, which see one list at a time, miss that.
func ScriptsAcross(entrypoint, command []string) bool {
	for i, word := range command {
		if expectsScript(slices.Concat(entrypoint, command[:i]), word) && !expectsScript(command[:i], word) {
			return true
		}
	}
	return false
}

// expectsScript reports whether next would be, or be part of, the program that an
// interpreter among the earlier words runs.
func expectsScript(earlier []string, next string) bool {
	for i, word := range earlier {
		if !interpreter.MatchString(path.Base(word)) {
			continue
		}
		hasFlag, hasScript := scriptFlag.MatchString(flagStart.FindString(next)), false
		for j, argument := range earlier[i+1:] {
			// The word after -o is the name of a shell's option.
			isName := strings.HasPrefix(earlier[i+j], "-") && strings.HasSuffix(earlier[i+j], "o")
			if scriptFlag.MatchString(argument) && !hasScript {
				hasFlag = true
			} else if !strings.HasPrefix(argument, "-") && !isName {
				hasScript = hasFlag || path.Base(word) != "su" && path.Base(word) != "runuser"
			}
		}
		if hasFlag && !hasScript {
			return true
		}
	}
	return false
}

// check returns whether text names an option, and the lists that it names entry by entry.
func (t Templates) check(text string) (used bool, lists []string, _ error) {
	for _, match := range template.FindAllStringSubmatch(text, -1) {
		name, filter := match[1], match[2]
		option, known := t.use.Options[name]
		switch {
		case name == "":
			continue
		case !known:
			return false, nil, fmt.Errorf(`%w; for the braces themselves, write {{ "{{" }}`, t.use.unknownOption(name))
		case option.Type == URL && (filter == "host" || filter == "path"), option.Type == Host && filter == "hostname":
		case !slices.Contains([]string{"", "json", "join", "urlencode"}, filter):
			return false, nil, fmt.Errorf("there is no filter %q: use json, join or urlencode, for a url also host or path, and for a host also hostname", filter)
		case (filter == "" || filter == "urlencode") && option.Type == List && !slices.Contains(lists, name):
			lists = append(lists, name)
		}
		used = true
	}
	return used, lists, nil
}

// fill replaces templates in one pass, so that an option's own braces stay text.
// A list option is replaced by entry, unless its filter is json or join.
func (t Templates) fill(text, entry string, plainOnly bool) (filled string, err error) {
	filled = template.ReplaceAllStringFunc(text, func(found string) string {
		match := template.FindStringSubmatch(found)
		name, filter := match[1], match[2]
		kind, value := t.use.Options[name].Type, t.use.Values[name]
		switch {
		case name == "":
			return "{{"
		case filter == "json":
			return asJSON(kind, value)
		case filter == "host" || filter == "path":
			value = Value{partOfURL(value[0], filter)}
		case filter == "hostname":
			value = Value{strings.TrimSuffix(value[0], ":"+(&url.URL{Host: value[0]}).Port())}
		case filter == "" && kind == List:
			return entry
		case filter == "urlencode" && kind == List:
			return urlEncode(entry)
		case filter == "urlencode":
			return urlEncode(value[0])
		}
		for _, word := range value {
			if plainOnly && !plainWord.MatchString(word) {
				err = fmt.Errorf("the option %s is written into a file, where %q could become more than one value: "+
					"use only letters, digits and @%%+:./-_ in it", name, word)
			}
		}
		return strings.Join(value, ",")
	})
	return filled, err
}

func partOfURL(text, part string) string {
	parsed, err := url.Parse(text)
	switch {
	case err != nil: // the option has been refused
		return ""
	case part == "host":
		return parsed.Host
	}
	return cmp.Or(parsed.EscapedPath(), "/")
}

// urlEncode makes text one segment of a path, or one value of a query.
func urlEncode(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

// shellActive escapes what a shell would still act on between JSON's double quotes.
var shellActive = strings.NewReplacer("$", `\u0024`, "`", `\u0060`, "'", `\u0027`)

func asJSON(kind string, value Value) string {
	var text []byte
	switch kind {
	case Bool, Int:
		return value[0]
	case List:
		text, _ = json.Marshal(append([]string{}, value...)) // strings always encode
	default:
		text, _ = json.Marshal(value[0])
	}
	return shellActive.Replace(string(text))
}
