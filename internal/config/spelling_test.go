package config

import (
	"strings"
	"testing"
)

func TestARuleThatCanMatchNothingIsAnErrorWithTheFix(t *testing.T) {
	path := func(text string) string { return "deny: [a.test], paths: ['" + text + "']" }
	method := func(text string) string { return "ask: [a.test], methods: ['" + text + "']" }
	tool := func(text string) string { return "allow: [a.test], mcp: {deny_tools: ['" + text + "']}" }
	repo := func(text string) string { return "allow: [a.test], push: {repos: ['" + text + "']}" }
	for rule, want := range map[string]string{
		"deny: ['“example.com”']":            "curly quote",
		"deny: ['‘*.example.com’']":          "curly quote",
		"deny: [my–host.example]":            "U+2013 '–': type a plain hyphen",
		"ask: [my\u2011host.example]":        "plain hyphen",
		"deny: [a.example、b.example]":        "U+3001",
		"deny: [example.com…]":               "U+2026",
		"deny: ['example.com\u00a0']":        "invisible character U+00A0",
		"deny: [ex\u0430mple.com]":           "Greek or Cyrillic",
		"deny: ['${team}.example.com']":      `"*.example.com"`,
		"deny: ['api.<region>.example.com']": `"api.*.example.com"`,
		"deny: [.example.com]":               `"*.example.com" for the names below`,
		`deny: ['.*\.example\.com']`:         "regular expressions",
		"deny: ['a.example, b.example']":     "an entry of its own",
		"deny: [a.example b.example]":        "an entry of its own",
		"deny: ['https://a.example/']":       `only the host, "a.example"`,
		"deny: [a.example/admin]":            "`paths`, as in [\"/admin\"]",
		"deny: ['*']":                        "egress.default",
		"deny: [all]":                        "egress.default",
		"deny: [github], methods: [DELETE]":  "full name",
		path("/repos/{owner}/{repo}"):        `as in "/repos/*/*"`,
		path("/teams/${team}/**"):            `as in "/teams/*/**"`,
		path("/teams/$TEAM"):                 `as in "/teams/*"`,
		path("/teams/{{ team }}"):            `as in "/teams/*"`,
		path("/users/:id.json"):              `as in "/users/*.json"`,
		path("/users/<int:id>/keys"):         `as in "/users/*/keys"`,
		path("/users/[id]"):                  `as in "/users/*"`,
		path("/users/%7Bid%7D"):              `as in "/users/*"`,
		path("/repos/OWNER/REPO/hooks"):      `as in "/repos/*/*/hooks"`,
		path("/projects/PROJECT_ID"):         `as in "/projects/*"`,
		path("/models/{model}:tune"):         `as in "/models/*:tune"`,
		path("/admin/.*"):                    `as in "/admin/**"`,
		path("/admin/(.*)"):                  `as in "/admin/**"`,
		path("/admin/..."):                   `as in "/admin/**"`,
		path("/admin/{proxy+}"):              `as in "/admin/**"`,
		path("/admin/*path"):                 `as in "/admin/**"`,
		path("/v1/{name=projects/*}"):        "would match only the very text",
		path("/(admin|root)"):                "would match only the very text",
		path(`/users/\d+`):                   "would match only the very text",
		path("/admin$"):                      "would match only the very text",
		path("/admin."):                      "would match only the very text",
		path("/admin "):                      "holds a space",
		path("/a, /b"):                       "an entry of its own",
		path("/My Files"):                    `write "/My%20Files"`,
		path("/admin.*"):                     `write "/admin*"`,
		method("connect"):                    "leave `methods` out",
		method("UPDATE"):                     "not a known HTTP method",
		"deny: [-example.com]":               "write example.com",
		"deny: [_example.com_]":              "write example.com",
		"deny: [s3.REGION.amazonaws.com]":    `"s3.*.amazonaws.com"`,
		"deny: [LOCATION-ai.apis.example]":   `"*-ai.apis.example"`,
		"allow: [a.test], reach: {places: [{as: url, at: [url], paths: ['/jobs/{id}']}]}": `as in "/jobs/*"`,
		"allow: [a.test], reach: {places: [{as: url, at: [url], methods: [PSOT]}]}":       "did you mean POST?",
		path("^/admin"):                                    "regular expression",
		path("/search?q=x"):                                `write "/search"`,
		path("/admin#keys"):                                `write "/admin"`,
		path("https://a.test/admin?x"):                     `only the path, "/admin"`,
		path("DELETE /repos/**"):                           `methods: [DELETE] and paths: ["/repos/**"]`,
		path("“/admin”"):                                   "curly quote",
		path("/api–keys"):                                  "plain hyphen",
		path("/admin\u200b"):                               "invisible character U+200B",
		method("DELTE"):                                    "did you mean DELETE?",
		method("write"):                                    "not a known HTTP method",
		method("ALL"):                                      "leave `methods` out",
		method("PUT|DELETE"):                               "an entry of its own",
		method("PUT, DELETE"):                              "an entry of its own",
		method("DELETE\u2060"):                             "invisible",
		"allow: [a.test], methods: [PSOT]":                 "did you mean POST?",
		tool("mcp__github__delete_repo"):                   `write "delete_repo"`,
		tool("delete_.*"):                                  `write "delete_*"`,
		tool("drop, delete"):                               "an entry of its own",
		tool("delete_repo()"):                              "not one name",
		tool("delete–repo"):                                "plain hyphen",
		tool(""):                                           "not one name",
		repo("https://a.test/acme/shop"):                   "starts with a host",
		repo("git@a.test:acme/shop.git"):                   "starts with a host",
		repo("a.test/acme/shop"):                           "starts with a host",
		repo("{owner}/shop"):                               `"/*/shop"`,
		"allow: [a.test], push: {refs: ['agent/${USER}']}": "not one name",
		"allow: [a.test], fields: {room: ['${ROOM}']}":     "nothing fills in",
	} {
		_, err := Parse([]byte("version: 1\negress:\n  rules:\n  - {"+rule+"}"), FileName)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "postern.yaml:4: egress.rules[0].") {
			t.Errorf("%s: got %v, want %q", rule, err, want)
		}
	}
}

func TestPastedTextThatYAMLReadsOtherwiseIsAnError(t *testing.T) {
	for text, want := range map[string]string{
		"agent: {hide: [“.env”]}":                                            "straight quotes",
		"agent:\n  env:\n    MODE: ‘safe’":                                   "straight quotes",
		"secrets: {KEY: {hosts: [my–api.example]}}":                          "plain hyphen",
		"egress: {proxy: {url: 'http://p.test', except: [my–host.example]}}": "plain hyphen",
		"egress:\n  rules:\n  - deny: [a.test]\n    paths: [/repos/{owner}]": "write * for a part that varies",
	} {
		if _, err := Parse([]byte("version: 1\n"+text), FileName); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestRulesThatMeanWhatTheySayPass(t *testing.T) {
	_, err := Parse([]byte(`version: 1
egress:
  rules:
  - deny: [bücher.example, пример.рф, 例え。jp, "a\u200b.example", xn--ls8h.example, localhost, ID.EXAMPLE.COM, _srv._tcp.example, "-a.example:443", "intranet:*", db]
    methods: [delete, Propfind, LIST]
    paths: ["/@acme/**", "/v1/models/*:generate", "/api/admin%2E*", "/$batch", "/c++/é", "/*.*", "/.git/**", "/a...b", "/!azure", "/x/%7B1%7D", "/browse/PROJ"]
    reason: “Delete” is not “archive”
  - {allow: ["db:5432"], private: true}
  - {allow: [a.test], methods: [RPC_IN_DATA], paths: ["/api/chat.*"]}
  - {allow: [a.test], mcp: {deny_tools: [admin.users.delete, "delete_*", "files/remove"]}, push: {repos: [acme/shop.git, "acme/*"], refs: ["agent/*"]}}
`), FileName)
	if err != nil {
		t.Error(err)
	}
}

func TestStoredRulesAreNotCheckedForSpelling(t *testing.T) {
	if _, err := ParseStored([]byte(`{version: 1, egress: {rules: [{deny: ["“a.test”", all], methods: [DELTE], paths: ["/{id}"]}]}}`), FileName); err != nil {
		t.Error(err)
	}
}
