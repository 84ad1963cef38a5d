package checkout

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

func (s server) surveyAll(ctx context.Context, in SurveyRequest) ([]Survey, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, SurveyTimeout, fmt.Errorf("git did not finish within %s, which is the limit", SurveyTimeout))
	defer cancel()
	surveys := make([]Survey, len(in.Parts))
	_, err := os.Lstat(s.path(unfinishedName))
	unfinished := err == nil
	for i, part := range in.Parts {
		_, err := os.Lstat(filepath.Join(s.path(part), ".git"))
		switch {
		case err == nil:
			surveys[i], err = s.survey(ctx, part, in)
		case holdsNoFile(s.path(part)):
			surveys[i].Absent, err = true, nil
		case part != "":
			surveys[i].Plain, err = true, nil
		default:
			err = errors.New("its .git is gone")
		}
		if err != nil && unfinished {
			surveys[i].Absent = true
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", path.Join("/workspace", part), err)
		}
	}
	surveys[0].Unfinished = unfinished
	return surveys, nil
}

// holdsNoFile is true of a new volume, in which Docker may have made the folders that other volumes are mounted on.
func holdsNoFile(dir string) bool {
	return filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			return fs.ErrExist
		}
		return nil
	}) == nil
}

func (s server) survey(ctx context.Context, part string, in SurveyRequest) (survey Survey, _ error) {
	r, err := s.open(ctx, part)
	if err == nil && part == "" {
		_, err = r.Recover(ctx, s.open)
	}
	if err != nil {
		return survey, err
	}
	status, err := r.Status(ctx)
	if err != nil {
		return survey, err
	}
	survey = Survey{Unnamed: map[string][]OID{}, Refs: status.Refs, Busy: status.Busy, Shallow: r.Shallow(), GitDir: strings.TrimPrefix(r.CommonDir, s.dir+"/")}
	untracked, err := s.surveyInner(ctx, r, part, status, in, &survey)
	if err != nil {
		return survey, err
	}
	if err := s.surveyWorkTrees(ctx, r, part, &survey); err != nil {
		return survey, err
	}
	if survey.Snapshot, err = r.Snapshot(ctx, status, untracked); err != nil {
		return survey, err
	}
	stash, err := r.Git("rev-list", "--walk-reflogs", "--ignore-missing", "refs/stash", "--").Lines(ctx)
	survey.Stash = IDs(stash)
	return survey, err
}

// surveyInner looks at the repositories in r that are no parts, and returns all of r's untracked files.
func (s server) surveyInner(ctx context.Context, r *Repo, part string, status *Status, in SurveyRequest, survey *Survey) ([]string, error) {
	untracked := status.Untracked
	for _, dir := range slices.Concat(status.Nested, status.Tracked.Paths(ModeSubmodule)) {
		name := path.Join(part, dir)
		if holdsNoFile(s.path(name)) {
			continue
		}
		inner, err := s.open(ctx, name)
		if err == nil && (slices.Contains(in.Parts, name) || inner.CommonDir == r.CommonDir) {
			continue
		}
		if err == nil {
			survey.Unnamed[name], err = inner.unpushed(ctx, "--all", "--not", "--remotes", "--tags")
		}
		if !status.Tracked.Get(dir).Exists() && !slices.Contains(in.Former, name) {
			files, err := r.filesIn(ctx, dir)
			if err != nil {
				return nil, err
			}
			untracked = append(untracked, files...)
		} else if err != nil || s.isDirty(ctx, name) {
			survey.Stranded = append(survey.Stranded, name)
		}
	}
	return untracked, nil
}

// surveyWorkTrees looks at r's other work trees, which may lie in ignored folders. Their branches are r's.
func (s server) surveyWorkTrees(ctx context.Context, r *Repo, part string, survey *Survey) error {
	if _, err := os.Stat(filepath.Join(r.CommonDir, "worktrees")); err != nil {
		return nil //nolint:nilerr // there are none
	}
	records, err := r.Git("worktree", "list", "--porcelain", "-z").Records(ctx)
	var heads []string
	for _, record := range records[min(2, len(records)):] { // past the path and the HEAD of r itself
		if dir, ok := strings.CutPrefix(record, "worktree "+s.dir+"/"); ok && !holdsNoFile(s.path(dir)) && s.isDirty(ctx, dir) {
			survey.Stranded = append(survey.Stranded, dir)
		}
		if head, ok := strings.CutPrefix(record, "HEAD "); ok && strings.Trim(head, "0") != "" {
			heads = append(heads, head)
		}
	}
	if err == nil && len(heads) > 0 {
		survey.Unnamed[part], err = r.unpushed(ctx, append(heads, "--not", "--branches", "--remotes")...)
	}
	return err
}

// unpushed returns the tips of the commits that git rev-list selects.
func (r *Repo) unpushed(ctx context.Context, selection ...string) (tips []OID, _ error) {
	lines, err := r.Git(append([]string{"rev-list", "--children"}, selection...)...).Lines(ctx)
	for _, line := range lines {
		if !strings.Contains(line, " ") {
			tips = append(tips, OID(line))
		}
	}
	return tips, err
}

// isDirty reports whether the work tree in dir has anything uncommitted, or cannot be read.
func (s server) isDirty(ctx context.Context, dir string) bool {
	r, err := s.open(ctx, dir)
	if err != nil {
		return true
	}
	status, err := r.Status(ctx)
	return err != nil || status.Dirty()
}

// filesIn lists the files of a repository that the agent has made in the copy, as `cargo new`
// does. They come back as plain files.
func (r *Repo) filesIn(ctx context.Context, dir string) (files []string, _ error) {
	nested := r.WithoutIndex()
	nested.Top = filepath.Join(r.Top, dir)
	names, err := nested.Git("ls-files", "-z", "--others", "--exclude-standard").Records(ctx)
	for _, name := range names {
		if !strings.HasSuffix(name, "/") {
			files = append(files, path.Join(dir, name))
			continue
		}
		deeper, err := r.filesIn(ctx, path.Join(dir, name))
		if err != nil {
			return nil, err
		}
		files = append(files, deeper...)
	}
	return files, err
}
