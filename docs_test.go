package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/policy"
)

var (
	yamlBlock = regexp.MustCompile("(?ms)^```yaml\n(.*?)^```")
	// A block that starts with such a comment is that file, for the blocks after it.
	fileComment = regexp.MustCompile(`^# (\S+/plugin\.yaml)\n`)
	localLink   = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor = regexp.MustCompile(`[^\w -]`)
	refusalCode = regexp.MustCompile(`Code = "(\w+)"`)
)

func readText(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func pages(t *testing.T) (names []string) {
	t.Helper()
	for _, pattern := range []string{"*.md", "docs/*.md", "plugins/*/README.md"} {
		found, _ := fs.Glob(os.DirFS("."), pattern)
		names = append(names, found...)
	}
	return names
}

func TestTheManualsExamplesLoad(t *testing.T) {
	for _, page := range pages(t) {
		dir := t.TempDir()
		for _, block := range yamlBlock.FindAllStringSubmatch(readText(t, page), -1) {
			if err := loadExample(dir, block[1]); err != nil {
				t.Errorf("%s: %v\nin:\n%s", page, err, block[1])
			}
		}
	}
}

func loadExample(dir, text string) error {
	if name := fileComment.FindStringSubmatch(text); name != nil {
		if err := os.MkdirAll(filepath.Join(dir, filepath.Dir(name[1])), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(dir, name[1]), []byte(text), 0o644); err != nil {
			return err
		}
		text = "plugins: {./" + filepath.Dir(name[1]) + ": true}"
	}
	if !strings.Contains("\n"+text, "\nversion:") {
		text = "version: 1\n" + text
	}
	cfg, err := config.Parse([]byte(text), filepath.Join(dir, config.FileName))
	if err != nil {
		return err
	}
	cfg.TLS.ExtraRoots = nil // the files are the reader's
	gateway, err := cfg.Gateway()
	if err == nil {
		_, err = policy.New(gateway)
	}
	return err
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	for _, page := range pages(t) {
		for _, link := range localLink.FindAllStringSubmatch(readText(t, page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if link[2] != "" && !hasAnchor(readText(t, target), link[2]) {
				t.Errorf("%s: %s has no heading for #%s", page, target, link[2])
			}
		}
		if strings.HasPrefix(page, "docs/") && !strings.Contains(readText(t, "README.md"), "("+page+")") {
			t.Errorf("the README does not list %s", page)
		}
	}
}

func hasAnchor(text, anchor string) bool {
	for _, title := range heading.FindAllStringSubmatch(text, -1) {
		if strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestTheManualHasEveryRefusalCode(t *testing.T) {
	page := readText(t, "docs/log.md")
	codes := refusalCode.FindAllStringSubmatch(readText(t, "internal/refusal/refusal.go"), -1)
	if len(codes) == 0 {
		t.Fatal("found no codes")
	}
	for _, code := range codes {
		if !strings.Contains(page, "`"+code[1]+"`") {
			t.Errorf("docs/log.md lacks %s", code[1])
		}
	}
}

func TestTheTestsThatTheManualNamesExist(t *testing.T) {
	var source strings.Builder
	err := filepath.WalkDir(".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			source.WriteString(readText(t, path))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range pages(t) {
		for _, name := range regexp.MustCompile("`(Test[A-Z]\\w+)`").FindAllStringSubmatch(readText(t, page), -1) {
			if !strings.Contains(source.String(), "func "+name[1]+"(") {
				t.Errorf("%s: there is no %s", page, name[1])
			}
		}
	}
}
