package rootfs

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/postern-sandbox/postern/internal/contract"
)

// Account describes the workload's user.
type Account struct {
	contract.User
	Shell string
	// GitName and GitEmail may be empty.
	GitName, GitEmail string
	Git               []contract.GitSetting
}

// WriteAccount writes the image's users, groups and git configuration to runDir,
// with a's added. It returns the user's name: the image's for that uid, if it has one.
func (im *Image) WriteAccount(runDir string, a Account) (string, error) {
	uid, gid := strconv.Itoa(a.UID), strconv.Itoa(a.GID)

	users := parseTable(im.Passwd)
	i, name := users.place(uid)
	users = users.set(i, name, "x", uid, gid, "", contract.Home, a.Shell)

	groups := parseTable(im.Group)
	if i, name := groups.place(gid); i == len(groups) {
		groups = groups.set(i, name, "x", gid, "")
	}

	return name, writeFiles(runDir, map[string][]byte{
		passwdName:    users.text(),
		groupName:     groups.text(),
		gitconfigName: gitconfig(im.Gitconfig, a),
	})
}

// table is /etc/passwd or /etc/group. Both have a name first and an id third.
type table [][]string

func parseTable(text []byte) table {
	var t table
	for line := range strings.Lines(string(text)) {
		t = append(t, strings.Split(strings.TrimSuffix(line, "\n"), ":"))
	}
	return t
}

// place returns the row and the name that id has, or else a new row and a free name.
func (t table) place(id string) (int, string) {
	if i := slices.IndexFunc(t, func(row []string) bool { return len(row) > 2 && row[2] == id }); i >= 0 {
		return i, t[i][0]
	}
	name := "agent"
	for slices.ContainsFunc(t, func(row []string) bool { return row[0] == name }) {
		name += id
	}
	return len(t), name
}

func (t table) set(i int, row ...string) table {
	if i == len(t) {
		return append(t, row)
	}
	t[i] = row
	return t
}

func (t table) text() []byte {
	var text []byte
	for _, row := range t {
		text = append(text, strings.Join(row, ":")+"\n"...)
	}
	return text
}

// gitconfig marks the workspace as safe because its owner may look foreign
// through Docker Desktop's file sharing. It chooses HTTP/1.1 because over HTTP/2, with
// Debian 12's git and curl, a push of over 1 MiB now and then hangs at its end.
func gitconfig(original []byte, a Account) []byte {
	text := fmt.Appendf(nil, "[http]\n\tversion = HTTP/1.1\n%s\n[safe]\n\tdirectory = %s\n\tdirectory = %[2]s/*\n[user]\n", original, contract.Workspace)
	if a.GitName != "" {
		text = fmt.Appendf(text, "\tname = %s\n", gitQuote(a.GitName))
	}
	if a.GitEmail != "" {
		text = fmt.Appendf(text, "\temail = %s\n", gitQuote(a.GitEmail))
	}
	for _, setting := range a.Git {
		last := strings.LastIndexByte(setting.Key, '.')
		section, subsection, nested := strings.Cut(setting.Key[:max(0, last)], ".")
		if nested {
			section += " " + gitQuote(subsection)
		}
		text = fmt.Appendf(text, "[%s]\n\t%s = \"%s\"\n", section, setting.Key[last+1:], gitEscapes.Replace(setting.Value))
	}
	return text
}

var gitEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// gitQuote keeps value one value. Control characters have no place in an identity.
func gitQuote(value string) string {
	value = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, value)
	return `"` + gitEscapes.Replace(value) + `"`
}
