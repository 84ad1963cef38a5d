package workspace

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// The bounds of a survey, besides those of a walk.
const (
	maxRepositories = 2000
	// maxGitFiles bounds the configurations, hooks and pointers that are read.
	maxGitFiles     = 10_000
	maxFindings     = 50_000
	maxIncludeDepth = 10 // git's own
	maxShownText    = 160
)

// finding is a way in which git would run code on the host.
type finding struct {
	path, what string
	// id changes with all that matters of it. It is "" for one that no baseline may excuse.
	id string
}

// survey looks through one folder that the agent can write. It runs nothing that it finds.
type survey struct {
	root     string
	findings []finding
	files    int
	parsed   map[[sha256.Size]byte][]gitSetting
}

func surveyGit(ctx context.Context, root string) ([]finding, error) {
	s := &survey{root: root, parsed: map[[sha256.Size]byte][]gitSetting{}}
	var mu sync.Mutex
	var gitDirs, entries []string
	w := walker{limit: maxEntries, failed: func(path string, err error) {
		mu.Lock()
		defer mu.Unlock()
		s.unreadable(path, err)
	}, visit: func(f *folder) {
		isGitDir, hasEntry := f.isGitDir(), f.has(".git")
		mu.Lock()
		defer mu.Unlock()
		if isGitDir {
			gitDirs = append(gitDirs, f.path)
		}
		if hasEntry {
			entries = append(entries, filepath.Join(f.path, ".git"))
		}
	}}
	if err := w.walk(ctx, root); err != nil {
		return nil, err
	}
	// The shallowest come first, so that a limit cuts off the least likely to be used.
	for _, paths := range [][]string{gitDirs, entries} {
		slices.SortFunc(paths, byDepth)
	}
	for _, dir := range gitDirs[:min(len(gitDirs), maxRepositories)] {
		s.gitDir(ctx, dir)
	}
	for _, entry := range entries[:min(len(entries), maxRepositories)] {
		s.pointer(entry)
	}
	if w.exhausted() || max(len(gitDirs), len(entries)) > maxRepositories || s.files > maxGitFiles || len(s.findings) >= maxFindings {
		s.findings = append(s.findings, finding{path: root, what: "holds too many files, repositories or settings to check them all"})
	}
	return s.findings, ctx.Err()
}

func byDepth(a, b string) int {
	if difference := strings.Count(a, "/") - strings.Count(b, "/"); difference != 0 {
		return difference
	}
	return strings.Compare(a, b)
}

// add records a finding, of which detail is not shown.
func (s *survey) add(path, what, detail string) {
	if len(s.findings) >= maxFindings {
		return
	}
	id := sha256.Sum256([]byte(path + "\x00" + what + "\x00" + detail))
	if len(what) > maxShownText {
		what = strings.ToValidUTF8(what[:maxShownText], "") + "..."
	}
	s.findings = append(s.findings, finding{path: path, what: quote(what), id: hex.EncodeToString(id[:16])})
}

// unreadable counts as a finding, since git may still read what the survey cannot.
func (s *survey) unreadable(path string, err error) {
	var stat unix.Stat_t
	_ = unix.Stat(path, &stat) // if it fails, there is nothing to tell one version from another
	s.add(path, "cannot be checked: "+cause(err), fmt.Sprint(stat.Ino, stat.Ctim))
}

// read returns false if there is no such file, or if it is now a finding itself.
func (s *survey) read(file string) (text []byte, ok bool) {
	if _, err := os.Lstat(file); isAbsent(err) || !s.stays(file) {
		return nil, false
	}
	if s.files++; s.files > maxGitFiles {
		return nil, false
	}
	text, err := readGitFile(file)
	if err != nil && !isAbsent(err) {
		s.unreadable(file, err)
	}
	return text, err == nil
}

// stays reports whether name really lies in the root. One that leads out is a finding.
func (s *survey) stays(name string) bool {
	resolved, err := filepath.EvalSymlinks(name)
	if err != nil {
		if !isAbsent(err) {
			s.unreadable(name, err)
		}
		return false
	}
	if _, inside := Locate(resolved, s.root); !inside {
		s.add(name, "leads to "+resolved, "")
		return false
	}
	return true
}

// pointer looks at a .git that is no folder.
func (s *survey) pointer(entry string) {
	if info, err := os.Lstat(entry); err != nil || info.IsDir() {
		return
	}
	if target, err := os.Readlink(entry); err == nil {
		s.add(entry, "is a link to "+target, "")
	} else if text, ok := s.read(entry); ok {
		s.add(entry, "points git elsewhere: "+strings.TrimSpace(string(text)), "")
	}
}

var execLine = regexp.MustCompile(`(?m)^\s*(x|exec)\s.*`)

func (s *survey) gitDir(ctx context.Context, dir string) {
	common := follow(dir+"/commondir", dir, "", dir)
	if filepath.Dir(dir) != common+"/worktrees" { // which is how `git worktree add` leaves it
		if text, ok := s.read(dir + "/commondir"); ok {
			s.add(dir+"/commondir", "takes settings and hooks from "+strings.TrimSpace(string(text)), common)
		} else {
			s.add(dir, "is a new repository, with settings and hooks of its own", "")
		}
	}
	// A folder without a HEAD is no repository to the walk, and can still serve as the common one.
	for _, holder := range slices.Compact([]string{dir, common}) {
		s.config(ctx, holder+"/config", dir, 0)
		s.hooks(holder + "/hooks")
	}
	s.config(ctx, dir+"/config.worktree", dir, 0)
	todo := dir + "/rebase-merge/git-rebase-todo"
	text, _ := s.read(todo)
	for _, line := range execLine.FindAll(text, maxFindings) {
		s.add(todo, "`git rebase --continue` would run: "+strings.TrimSpace(string(line)), "")
	}
}

func (s *survey) config(ctx context.Context, file, gitDir string, depth int) {
	text, ok := s.read(file)
	if !ok || depth > maxIncludeDepth {
		return
	}
	sum := sha256.Sum256(text)
	settings, known := s.parsed[sum]
	if !known {
		var err error
		if settings, err = parseGitConfig(ctx, text); err != nil {
			s.add(file, "cannot be checked: "+cause(err), string(text))
			return
		}
		settings = slices.DeleteFunc(settings, func(setting gitSetting) bool { return !setting.runsCode() })
		s.parsed[sum] = settings
	}
	for _, setting := range settings {
		if s.files > maxGitFiles || len(s.findings) >= maxFindings {
			return
		}
		s.add(file, setting.key+" = "+setting.value, "")
		switch {
		case setting.isInclude():
			s.config(ctx, gitPath(file[:strings.LastIndexByte(file, '/')], setting.value), gitDir, depth+1)
		case setting.key == "core.hookspath" && filepath.Base(gitDir) == ".git":
			s.hooks(gitPath(filepath.Dir(gitDir), setting.value))
		case setting.key == "core.hookspath":
			s.hooks(gitPath(gitDir, setting.value))
		}
	}
}

// gitPath expands a path in a setting.
func gitPath(base, name string) string {
	if rest, ok := strings.CutPrefix(name, "~/"); ok {
		return from(os.Getenv("HOME"), rest)
	}
	return from(base, name)
}

// hookNames are the files that git runs from a folder of hooks.
var hookNames = strings.Fields(`applypatch-msg pre-applypatch post-applypatch pre-commit pre-merge-commit
	prepare-commit-msg commit-msg post-commit pre-rebase post-checkout post-merge pre-push pre-receive update
	proc-receive post-receive post-update reference-transaction push-to-checkout pre-auto-gc post-rewrite
	sendemail-validate fsmonitor-watchman p4-changelist p4-prepare-changelist p4-post-changelist p4-pre-submit
	post-index-change`)

// hooks goes by name, as git does: that needs no right to list the folder.
func (s *survey) hooks(dir string) {
	if target, err := os.Readlink(dir); err == nil {
		s.add(dir, "is a link to "+target, "")
	}
	if !s.stays(dir) {
		return
	}
	for _, name := range hookNames {
		hook := dir + "/" + name
		if text, ok := s.read(hook); ok {
			s.add(hook, "is a new or changed hook", fmt.Sprint(unix.Access(hook, unix.X_OK) == nil)+string(text))
		}
	}
}
