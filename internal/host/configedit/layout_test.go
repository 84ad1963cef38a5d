package configedit

import (
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// In a layout, «text» is what `allow new.test` adds, and ‹text› what `deny new.test` adds.
var layouts = map[string]string{
	"no egress":         "version: 1\n# the end«\negress:\n  rules:\n    - allow: [new.test]»‹\negress:\n  rules:\n    - deny: [new.test]›\n",
	"no final line end": "version: 1\negress:\n  rules:‹\n    - deny: [new.test]›\n    - allow: [a.test] # é«\n    - allow: [new.test]»",
	"no rules": `version: 1
egress:
    default: deny   # why
    # rules:«
    rules:
        - allow: [new.test]»‹
    rules:
        - deny: [new.test]›

# about dns
dns: {}
`,
	"an empty egress": "version: 1\negress: # soon«\n  rules:\n    - allow: [new.test]»‹\n  rules:\n    - deny: [new.test]›\nname: a\n",
	"empty rules":     "version: 1\negress:\n  rules:«\n    - allow: [new.test]»‹\n    - deny: [new.test]›\n",
	"an empty list":   "version: 1\negress:\n  rules: [«{allow: [new.test]}»‹{deny: [new.test]}›] # none\n",
	"comments": `# top
---
version: 1
egress:
  rules:  # in order‹
    - deny: [new.test]›
    # no deleting
    - deny: [a.test]
      paths: [
        "/a\",b", '/it''s]',  # it's "odd"
      ]
      # methods: [GET]«
    - allow: [new.test]»
  # the default
  default: deny
...
`,
	"block lists, not indented": `version: 1
egress:
  rules:‹
  - deny:
    - new.test›
  - allow:
    - a.test«
  - allow:
    - new.test»
dns:
`,
	"wide dashes":      "version: 1\negress:\n  rules:‹\n    -   deny: [new.test]›\n    -   allow: [a.test]«\n    -   allow: [new.test]»\n",
	"a lone dash":      "version: 1\negress:\n  rules:‹\n    - deny: [new.test]›\n    -\n      allow: [a.test]«\n    - allow: [new.test]»\n",
	"flow rules":       "version: 1\negress:\n  rules:‹\n    - {deny: [new.test]}›\n    - {allow: [a.test]}«\n    - {allow: [new.test]}»\n",
	"all flow":         "{version: 1, egress: {rules: [‹{deny: [new.test]}, ›{allow: [bücher.test]}«, {allow: [new.test]}»]}}\n",
	"flow, no rules":   "version: 1\negress: { default: deny«, rules: [{allow: [new.test]}]»‹, rules: [{deny: [new.test]}]› }\n",
	"a hash in quotes": "{version: 1, agent: {command: [\"a #]\"]}«, egress: {rules: [{allow: [new.test]}]}»‹, egress: {rules: [{deny: [new.test]}]}›}\n",
	"JSON":             "{\n  \"version\": 1«,\n  egress: {rules: [{allow: [new.test]}]}»‹,\n  egress: {rules: [{deny: [new.test]}]}›\n}\n",
	"flow on lines": `version: 1
egress:
  rules: [ # in order‹
    {deny: [new.test]},›
    {allow: [a.test]}«,» # the first«
    {allow: [new.test]}»
  ]
`,
	"a trailing comma": "version: 1\negress: {rules: [‹{deny: [new.test]}, ›{allow: [a.test]},« {allow: [new.test]},»]}\n",
	"anchors": `version: 1
secrets: {KEY: {hosts: &hosts [a.test]}}
egress:
  rules: &rules‹
    - deny: [new.test]›
    - allow: *hosts«
    - allow: [new.test]»
`,
	"a script": "version: 1\nagent:\n  command:\n  - |+\n    it's \"\n    # text\n«\negress:\n  rules:\n  - allow: [new.test]»‹\negress:\n  rules:\n  - deny: [new.test]›\n",
}

var byAllow, byDeny = regexp.MustCompile(`«([^»]*)»`), regexp.MustCompile(`‹([^›]*)›`)

func wide(enc encoding.Encoding) func(string) string {
	return func(text string) string {
		saved, _ := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		return saved
	}
}

var waysToSave = map[string]func(string) string{
	"plain":          func(text string) string { return text },
	"CRLF and a BOM": func(text string) string { return "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") },
	"CR":             strings.NewReplacer("\n", "\r").Replace,
	"Latin-1":        func(text string) string { return strings.ReplaceAll(text, "# ", "# \xe9\xe8 ") },
	"UTF-16":         wide(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
	"UTF-16, no BOM": wide(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
}

func TestAnEditAddsItsRuleAndKeepsEveryOtherByte(t *testing.T) {
	for name, layout := range layouts {
		for way, save := range waysToSave {
			if name == "a script" && way == "Latin-1" { // there the bytes would be in a value
				continue
			}
			t.Run(name+"/"+way, func(t *testing.T) {
				fill := func(allowed, denied string) string {
					return save(byDeny.ReplaceAllString(byAllow.ReplaceAllString(layout, allowed), denied))
				}
				for command, want := range map[string]string{"allow new.test": fill("$1", ""), "deny new.test": fill("", "$1")} {
					for _, from := range []string{fill("", ""), want} {
						if diff := cmp.Diff(want, string(mustRun(t, from, command).Text)); diff != "" {
							t.Errorf("%s (-want +got):\n%s", command, diff)
						}
					}
				}
				if got := mustRun(t, fill("", "$1"), "allow new.test"); !allows(got, "new.test") {
					t.Errorf("allow did not undo deny:\n%s", got.Text)
				}
			})
		}
	}
}

func TestNullsAndRemovals(t *testing.T) {
	const allowed = "\n  - allow: [x.test]"
	for from, want := range map[string]string{
		" ~ # none":                      " # none\n    - allow: [x.test]",
		"\n  - deny: [x.test]" + allowed: allowed,
		"\n  - deny: # why\n    - X.test. # because" + allowed: "\n  # why\n  # because" + allowed,
		"\n  - deny: [x.test, a.test]" + allowed:               "\n  - deny: [a.test]" + allowed,
		"\n  - deny: [a.test, 'x.test']" + allowed:             "\n  - deny: [a.test]" + allowed,
		"\n  - deny: [x.test, x.test]" + allowed:               allowed,
		"\n  - deny: [\n    x.test,\n    a.test]" + allowed:    "\n  - deny: [\n    a.test]" + allowed,
		"\n  - deny: [a.test, # a\n    x.test]" + allowed:      "\n  - deny: [a.test, # a\n    ]" + allowed,
		"\n  - deny:\n    - a.test\n    - x.test" + allowed:    "\n  - deny:\n    - a.test" + allowed,
		" [{deny: [x.test]}, {allow: [x.test]}]":               " [{allow: [x.test]}]",
		" [{deny: [x.test]}]":                                  " [{allow: [x.test]}]",
	} {
		const head = "version: 1\negress:\n  rules:"
		if diff := cmp.Diff(head+want+"\n", string(mustRun(t, head+from+"\n", "allow x.test").Text)); diff != "" {
			t.Errorf("(-want +got):\n%s", diff)
		}
	}
	if got := mustRun(t, "{version: 1, egress: null}", "deny x.test").Text; string(got) != "{version: 1, egress: {rules: [{deny: [x.test]}]}}" {
		t.Errorf("got %s", got)
	}
}

func TestAnEditThatWouldChangeMoreIsRefused(t *testing.T) {
	for _, text := range []string{
		"egress:\n  <<: {rules: [{deny: [a.test]}]}\n",
		"<<: {egress: {default: deny}}\n",
		"egress:\n  rules:\n  - deny: &both [x.test, a.test]\n  proxy: {url: 'http://p.test', except: *both}\n",
		"agent:\n  env:\n    TEXT: |\n      no line end",
	} {
		if got, err := run("version: 1\n"+text, "allow x.test"); err == nil || !strings.Contains(err.Error(), "nothing was changed") {
			t.Errorf("%s\ngave %v, %v", text, got, err)
		}
	}
}
