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

func (s server) surveyAll(ctx context.Context, parts []string) ([]Survey, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, SurveyTimeout, fmt.Errorf("git did not finish within %s, which is the limit", SurveyTimeout))
	defer cancel()
	surveys := make([]Survey, len(parts))
	_, err := os.Lstat(s.path(unfinishedName))
	unfinished := err == nil
	for i, part := range parts {
		_, err := os.Lstat(filepath.Join(s.path(part), ".git"))
		switch {
		case err == nil:
			surveys[i], err = s.survey(ctx, part, parts)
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

func (s server) survey(ctx context.Context, part string, parts []string) (survey Survey, _ error) {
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
	survey = Survey{Refs: status.Refs, Busy: status.Busy, Shallow: r.Shallow(), GitDir: strings.TrimPrefix(r.CommonDir, s.dir+"/")}
	isPart := func(dir string) bool {
		_, err := os.Lstat(filepath.Join(r.Top, dir, ".git"))
		return err == nil && slices.Contains(parts, path.Join(part, dir))
	}
	untracked := status.Untracked
	for _, dir := range slices.DeleteFunc(status.Nested, isPart) {
		if other, err := s.open(ctx, path.Join(part, dir)); err == nil && other.CommonDir == r.CommonDir {
			// A linked work tree's commits are on a branch of r.
			if status, err := other.Status(ctx); err != nil || status.Dirty() {
				survey.Stranded = append(survey.Stranded, path.Join(part, dir))
			}
			continue
		}
		files, err := r.filesIn(ctx, dir)
		if err != nil {
			return survey, err
		}
		untracked = append(untracked, files...)
	}
	for _, dir := range slices.DeleteFunc(status.Tracked.Paths(ModeSubmodule), isPart) {
		if s.holdsWork(ctx, path.Join(part, dir)) {
			survey.Stranded = append(survey.Stranded, path.Join(part, dir))
		}
	}
	if survey.Snapshot, err = r.Snapshot(ctx, status, untracked); err != nil {
		return survey, err
	}
	stash, err := r.Git("rev-list", "--walk-reflogs", "--ignore-missing", "refs/stash", "--").Lines(ctx)
	survey.Stash = IDs(stash)
	return survey, err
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

// holdsWork reports whether a submodule that only the copy has checked out holds anything that its remotes lack.
func (s server) holdsWork(ctx context.Context, dir string) bool {
	if holdsNoFile(s.path(dir)) {
		return false
	}
	r, err := s.open(ctx, dir)
	if err != nil {
		return true
	}
	status, err := r.Status(ctx)
	if err != nil || status.Dirty() {
		return true
	}
	unpushed, err := r.Git("rev-list", "--max-count=1", "HEAD", "--branches", "--not", "--remotes", "--tags").Lines(ctx)
	return err != nil || len(unpushed) > 0
}
