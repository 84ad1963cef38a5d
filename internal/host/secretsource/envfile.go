package secretsource

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/internal/secret"
)

// envFile is a file of NAME=value lines. Unlike the usual dotenv readers it never
// expands $, and its errors never quote a line.
type envFile struct {
	path  string
	lines []string
}

var (
	assignment      = regexp.MustCompile(`^[\s\x{a0}]*(?:export\s+)?([A-Za-z_][A-Za-z0-9_]*)[\s\x{a0}]*=(.*)$`)
	trailingComment = regexp.MustCompile(`\s#.*$`)
	// plainAssignment matches name=value and name: value, but not padded base64.
	plainAssignment = regexp.MustCompile(`^[\s\x{a0}]*(?:(?:export|set)\s+|\$env:)?[A-Za-z_][\w.-]*[\s\x{a0}]*(?:=\s*[^=\s]|:\s+\S)`)
	// connectionString matches a credential that is made of pairs, such as Account=a;Key=b or sv=1&sig=b.
	connectionString = regexp.MustCompile(`^\s*\w*[a-z]\w*=[^\s"';&]*[;&]\s*[\w ]+=`)
)

// assignsAName reports whether line is a setting, and not a credential alone.
func assignsAName(line string) bool {
	return plainAssignment.MatchString(line) && !connectionString.MatchString(line)
}

func parseEnvFile(path, text string) *envFile {
	file := &envFile{path: path}
	if text != "" {
		text = secret.FlattenAssignedKeys(text)
		file.lines = strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	}
	return file
}

// lookup returns the value of the last line that assigns name.
func (f *envFile) lookup(name string) (value string, found bool, err error) {
	for i := len(f.lines) - 1; i >= 0; i-- {
		parts := assignment.FindStringSubmatch(f.lines[i])
		if parts == nil || parts[1] != name {
			continue
		}
		value, err = unquote(parts[2])
		if err != nil {
			err = fmt.Errorf("%s %w", name, err)
		} else {
			err = secret.Check(name, value)
		}
		if err != nil {
			return "", true, fmt.Errorf("%s, line %d: %w", f.path, i+1, err)
		}
		return value, true, nil
	}
	return "", false, nil
}

// set replaces the lines that assign name, or adds one.
func (f *envFile) set(name, value string) {
	line, found := name+"="+quote(value), false
	for i := range f.lines {
		if parts := assignment.FindStringSubmatch(f.lines[i]); parts != nil && parts[1] == name {
			f.lines[i], found = line, true
		}
	}
	if !found {
		f.lines = append(f.lines, line)
	}
}

// otherLines returns the lines that are neither blank nor comments.
func (f *envFile) otherLines() []string {
	var lines []string
	for _, line := range f.lines {
		if !isComment(line) {
			lines = append(lines, line)
		}
	}
	return lines
}

// unreadHint points at a line that may have been meant as the missing secret.
func (f *envFile) unreadHint() string {
	for i, line := range f.lines {
		if !isComment(line) && !assignment.MatchString(line) {
			return fmt.Sprintf("; line %d of secrets.env is not of the form NAME=value", i+1)
		}
	}
	return ""
}

func isComment(text string) bool {
	text = strings.TrimSpace(text)
	return text == "" || text[0] == '#'
}

// unquote reads what follows the equals sign. Without quotes, a # starts a comment
// only after a space. Single quotes keep everything; double quotes read \" \\ \$
// and \` as a shell does.
func unquote(text string) (string, error) {
	trimmed := strings.TrimSpace(text)
	if trimmed == "" || trimmed[0] != '"' && trimmed[0] != '\'' {
		return strings.TrimSpace(trailingComment.ReplaceAllString(text, "")), nil
	}
	var value strings.Builder
	for i, mark := 1, trimmed[0]; i < len(trimmed); i++ {
		switch c := trimmed[i]; {
		case c == mark && isComment(trimmed[i+1:]):
			return value.String(), nil
		case c == mark:
			return "", errors.New("has text after its closing quote: remove it, or use the other kind of quote")
		case c == '\\' && mark == '"' && i+1 < len(trimmed) && strings.IndexByte("\"\\$`", trimmed[i+1]) >= 0:
			i++
		}
		value.WriteByte(trimmed[i])
	}
	return "", errors.New("has no closing quote: keep the value on one line")
}

func quote(value string) string {
	if !strings.Contains(value, "'") {
		return "'" + value + "'"
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`, `$`, `\$`, "`", "\\`").Replace(value) + `"`
}
