package workcopy

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/checkout"
)

// reason says why an untracked file stays out of your snapshot.
type reason int

const (
	hidden reason = iota + 1
	// dotenv files go to the copy without their values.
	dotenv
	credential
	// formerlyIgnored files were ignored until an apply changed a .gitignore.
	formerlyIgnored
)

// withheld holds the untracked files that are not ignored, and stay out all the same.
type withheld map[string]reason

// screen returns the untracked files of p that the agent may have, and notes the others.
func (s *session) screen(p *part) (admitted []string, _ error) {
	if err := p.loadOnceIgnored(); err != nil {
		return nil, err
	}
	p.withheld = withheld{}
	for _, name := range p.status.Untracked {
		switch {
		case matches(s.Hide, path.Join(p.path, name)):
			p.withheld[name] = hidden
		case isDotenv(name):
			p.withheld[name] = dotenv
		case p.wasIgnored(name):
			p.withheld[name] = formerlyIgnored
		case holdsCredential(filepath.Join(p.Dir(), name)):
			p.withheld[name] = credential
		default:
			admitted = append(admitted, name)
		}
	}
	return admitted, nil
}

// pathSet holds files, and folders with all that is in them.
type pathSet map[string]bool

func (s pathSet) holds(name string) bool {
	for ; len(s) > 0 && name != "."; name = path.Dir(name) {
		if s[name] {
			return true
		}
	}
	return false
}

// onceIgnoredFile lists, for all sandboxes of a work tree, what was ignored when an apply
// changed a .gitignore. Otherwise the agent could ask for a file by deleting its line.
func (p *part) onceIgnoredFile() string { return filepath.Join(p.StateDir(), "once-ignored") }

func (p *part) loadOnceIgnored() error {
	text, err := os.ReadFile(p.onceIgnoredFile())
	p.onceIgnored = setOf(strings.FieldsFunc(string(text), func(r rune) bool { return r == 0 }))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (p *part) wasIgnored(name string) bool { return p.onceIgnored.holds(p.Prefix + name) }

func (p *part) changesIgnoreList(ctx context.Context, changes []checkout.Change) bool {
	own := p.userList(ctx, "core.excludesFile", "ignore") // it may lie in the folder
	return slices.ContainsFunc(changes, func(c checkout.Change) bool {
		return strings.EqualFold(path.Base(c.Path), ".gitignore") || filepath.Join(p.Dir(), c.Path) == own
	})
}

func (p *part) rememberIgnored() error {
	if err := p.loadOnceIgnored(); err != nil { // another sandbox may have added to it
		return err
	}
	for _, name := range p.status.Ignored {
		p.onceIgnored[path.Clean(p.Prefix+name)] = true
	}
	var text []byte
	for name := range p.onceIgnored {
		text = append(append(text, name...), 0)
	}
	return errors.Join(os.MkdirAll(p.StateDir(), 0o777), atomicfile.Write(p.onceIgnoredFile(), text, 0o644))
}

// credentialSample is how much of an untracked file is searched for a credential.
const credentialSample = 256 << 10

var (
	credentialFiles = []string{"*.p12", "*.pfx", "*.jks", "*.keystore", "*.kdbx", "*.ppk", ".netrc", "_netrc", ".git-credentials",
		".pgpass", ".htpasswd", ".vault-token", "*.tfstate", "*.tfstate.backup"}
	// credentialMarks start the credentials of wellKnown, which is too slow for every file.
	credentialMarks = []string{"PRIVATE KEY", "AGE-SECRET-KEY-", "AKIA", "ASIA", "ghp_", "gho_", "ghs_", "ghu_", "github_pat_", "glpat-",
		"xox", "sk-", "_live_", "AIza", "npm_", "pypi-"}
	wellKnown = regexp.MustCompile(`-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----(?:\s|\\[nr]|[\w-]+: .*)*[A-Za-z0-9+/]{40}|AGE-SECRET-KEY-1\w{50}|` +
		`\b(?:A[KS]IA[A-Z2-7]{16}\b|gh[posu]_\w{36}|github_pat_\w{50}|glpat-[\w-]{20}|xox[abpr]-\d+-[\w-]{20}|sk-(?:ant|proj)-[\w-]{40}|` +
		`[sr]k_live_\w{20}|AIza[\w-]{35}|npm_[A-Za-z0-9]{36}|pypi-AgE[\w-]{50})`)
	settingsFiles = []string{".*rc", ".*.cfg", "*.json", "*.yaml", "*.yml", "*.toml", "*.ini", "*.conf", "*.cfg", "*.properties", "*.tfvars", "credentials", "config"}
	// assigned finds a long value under a name that speaks of a credential, or a password in a URL.
	assigned = regexp.MustCompile(`(?i)(?:secret|token|passw(?:or)?d|api[_-]?key|access[_-]?key|_auth|key-data)["']?[ \t]*[:=][ \t]*["']?([\w+/=.-]{16,})|://[^/\s:@]+:([^/\s:@${}<>]{12,})@`)
)

// holdsCredential reports whether an untracked file plainly holds one.
func holdsCredential(name string) bool {
	base := strings.ToLower(filepath.Base(name))
	if info, err := os.Lstat(name); err != nil || !info.Mode().IsRegular() {
		return false
	}
	if matches(credentialFiles, base) {
		return true
	}
	text, _ := readStart(name, credentialSample) // git reports a file that cannot be read
	if slices.ContainsFunc(credentialMarks, func(mark string) bool { return strings.Contains(text, mark) }) && wellKnown.MatchString(text) {
		return true
	}
	// Words joined by dashes or dots are the name of a secret, and not its value.
	return matches(settingsFiles, base) && slices.ContainsFunc(assigned.FindAllStringSubmatch(text, -1), func(match []string) bool {
		return strings.ContainsAny(match[1]+match[2], "0123456789")
	})
}

func readStart(name string, limit int64) (string, error) {
	file, err := os.Open(name)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(io.LimitReader(file, limit))
	return string(text), errors.Join(err, file.Close())
}
