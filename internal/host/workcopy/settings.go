package workcopy

import (
	"cmp"
	"context"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
	"github.com/postern-sandbox/postern/internal/contract"
)

// carried matches the settings that the copy gets as they are.
var carried = regexp.MustCompile(`^(user\.(name|email)|core\.(autocrlf|eol|safecrlf)|remote\..+\.(fetch|promisor|partialclonefilter)|branch\..+\.merge|submodule\..+\.active)$`)

// The copy's own settings. Postern is its LFS filter, so that the agent's image needs no git-lfs.
var ownSettings = checkout.Config{
	{Key: "core.attributesFile", Value: ".git/" + userAttributes},
	{Key: "filter.lfs.clean", Value: contract.SharedBinary + " lfs clean"},
	{Key: "filter.lfs.smudge", Value: contract.SharedBinary + " lfs smudge %f"},
	{Key: "filter.lfs.required", Value: "true"},
}

// userAttributes is where the copy's git folder has the user's own list of attributes.
const userAttributes = "info/user-attributes"

const prePushHook = "#!/bin/sh\n# Sends the large files of Git LFS before the commits that point to them.\nexec " + contract.SharedBinary + " lfs pre-push \"$@\"\n"

// settings returns the copy's git configuration.
func (p *part) settings(ctx context.Context) (checkout.Config, error) {
	settings := slices.Clone(ownSettings)
	remotes := p.Config.Names("remote", "url")
	for _, setting := range p.Config {
		section, _, _ := strings.Cut(setting.Key, ".")
		switch variable := path.Ext(setting.Key); {
		case p.filesOnly && section != "user" && section != "core":
		case carried.MatchString(setting.Key), section == "branch" && variable == ".remote" && slices.Contains(remotes, setting.Value):
			settings = append(settings, checkout.Setting{Key: setting.Key, Value: cmp.Or(setting.Value, "true")})
		case setting.Key == "lfs.url", section == "submodule" && variable == ".url", section == "remote" && variable == ".pushurl":
			settings = append(settings, checkout.Setting{Key: setting.Key, Value: withoutCredentials(setting.Value)})
		case section == "remote" && variable == ".url":
			// This spells out a short form that url.*.insteadOf defines.
			address, err := p.Git("ls-remote", "--get-url", "--", setting.Value).Output(ctx)
			if err != nil {
				return nil, err
			}
			settings = append(settings, checkout.Setting{Key: setting.Key, Value: withoutCredentials(strings.TrimSpace(address))})
		}
	}
	return settings, nil
}

// withoutCredentials drops from a remote's address all that can hold one. SSH keeps its user.
func withoutCredentials(address string) string {
	if helper, rest, ok := strings.Cut(address, "::"); ok && !strings.ContainsAny(helper, "/[") {
		if helper == "ext" {
			return withheldMarker // a command line
		}
		return helper + "::" + withoutCredentials(rest)
	}
	if !strings.Contains(address, "://") {
		return address
	}
	parsed, err := url.Parse(address)
	if err != nil {
		return withheldMarker
	}
	user := parsed.User
	parsed.User, parsed.RawQuery, parsed.Fragment = nil, "", ""
	if user != nil && strings.Contains(parsed.Scheme, "ssh") {
		parsed.User = url.User(user.Username())
	}
	return parsed.String()
}

// gitFiles returns the files of the copy's git folder that follow the user's, by their names there.
func (p *part) gitFiles(ctx context.Context) map[string][]byte {
	files := map[string][]byte{
		"info/exclude":    p.listFor(".gitignore", p.userList(ctx, "core.excludesFile", "ignore"), filepath.Join(p.CommonDir, "info/exclude")),
		userAttributes:    p.listFor(".gitattributes", p.userList(ctx, "core.attributesFile", "attributes")),
		"info/attributes": p.listFor("", filepath.Join(p.CommonDir, "info/attributes")),
	}
	if p.LargeFiles().Any() || p.usesLFS() {
		files["hooks/pre-push"] = []byte(prePushHook)
	}
	return files
}

func (p *part) usesLFS() bool {
	for name, entry := range p.status.Tracked.All() {
		if entry.IsFile() && path.Base(name) == ".gitattributes" {
			if text, _ := readStart(filepath.Join(p.Dir(), name), credentialSample); strings.Contains(text, "filter=lfs") {
				return true
			}
		}
	}
	return false
}

// userList returns the path of one of the user's own lists.
func (p *part) userList(ctx context.Context, key, defaultName string) string {
	if p.Config.Get(strings.ToLower(key)) == "" {
		return filepath.Join(cmp.Or(os.Getenv("XDG_CONFIG_HOME"), filepath.Join(os.Getenv("HOME"), ".config")), "git", defaultName)
	}
	text, _ := p.Git("config", "--type=path", "--get", key).Output(ctx) // git status has read it already
	file := strings.TrimSpace(text)
	if !filepath.IsAbs(file) {
		return filepath.Join(p.Top, file)
	}
	return file
}

// listFor joins lists of patterns. For a subfolder it adds the lists of that name in the
// folders above it, and spells every pattern from the subfolder.
func (p *part) listFor(name string, files ...string) (list []byte) {
	add := func(file, subfolder string) {
		text, _ := os.ReadFile(file) // git passes over a list that is not there
		for line := range strings.Lines(strings.TrimPrefix(string(text), "\ufeff")) {
			for _, line := range respell(strings.TrimRight(line, "\r\n"), subfolder, name != ".gitignore") {
				list = append(list, line+"\n"...)
			}
		}
	}
	for _, file := range files {
		add(file, p.Prefix)
	}
	dir := p.Top
	for rest := p.Prefix; rest != "" && name != ""; {
		add(filepath.Join(dir, name), rest)
		step, deeper, _ := strings.Cut(rest, "/")
		dir, rest = filepath.Join(dir, step), deeper
	}
	return list
}

// respell returns the lines that mean, in subfolder, what a line of a list means above it.
func respell(line, subfolder string, hasAttributes bool) (lines []string) {
	if strings.TrimSpace(line) == "" || line[0] == '#' {
		return nil
	}
	pattern, before, after := line, "", ""
	if at := strings.IndexAny(line, " \t"); hasAttributes && at > 0 {
		pattern, after = line[:at], line[at:]
	}
	if rest, negated := strings.CutPrefix(pattern, "!"); negated {
		pattern, before = rest, "!"
	}
	if rest, onlyFolders := strings.CutSuffix(pattern, "/"); onlyFolders {
		pattern, after = rest, "/"+after
	}
	if subfolder == "" || !strings.Contains(pattern, "/") {
		return []string{line}
	}
	for _, rest := range below(pattern, path.Clean(subfolder)) {
		if rest != "" {
			lines = append(lines, before+"/"+rest+after)
		}
	}
	return lines
}
