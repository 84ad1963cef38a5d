package image

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// buildUserBase builds agent.build, unless its context is unchanged.
func (j *job) buildUserBase(ctx context.Context, spec Spec) (image, error) {
	dockerfile, err := j.dockerfile(filepath.Join(spec.Build, "Dockerfile"))
	if err != nil {
		return image{}, fmt.Errorf("%s.build: expected a folder with a Dockerfile: %w", spec.key(), err)
	}
	sum, err := contextHash(spec.Build, dockerfile)
	if err != nil {
		return image{}, fmt.Errorf("%s.build: %w", spec.key(), err)
	}
	built, err := j.cached(ctx, cacheTag("build", sum), func(tag string) error {
		j.say("Building %s", spec.Build)
		build := j.Engine.Command(ctx, "build", "--force-rm", "--tag", tag, "--file", "-", "--", spec.Build)
		build.Stdin = bytes.NewReader(dockerfile)
		return engine.RunLogged(ctx, build)
	})
	if err != nil {
		return image{}, fmt.Errorf("%s.build: %s: %w", spec.key(), spec.Build, err)
	}
	return built, j.point(ctx, spec.builtName(), built)
}

func (b *Builder) dockerfile(path string) ([]byte, error) {
	if b.Accepted != nil {
		if content, reviewed := b.Accepted(path); content != nil {
			return content, nil
		} else if reviewed {
			return nil, &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
		}
	}
	return os.ReadFile(path)
}

// contextHash sums up what `docker build dir` would see: the names, modes and
// content of the files that are not ignored.
func contextHash(dir string, dockerfile []byte) (string, error) {
	files := os.DirFS(dir)
	ignored, err := readIgnoreFile(dir)
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	sum.Write(dockerfile)
	err = fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		skip, err := ignored.MatchesOrParentMatches(name)
		if skip && entry.IsDir() && !hasExceptionUnder(ignored, name) {
			return fs.SkipDir
		}
		if skip || err != nil {
			return err
		}
		return describeFile(sum, files, name, entry)
	})
	return hex.EncodeToString(sum.Sum(nil)), err
}

func readIgnoreFile(dir string) (*patternmatcher.PatternMatcher, error) {
	text, err := os.ReadFile(filepath.Join(dir, ".dockerignore"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	patterns, err := ignorefile.ReadAll(strings.NewReader(string(text)))
	if err != nil {
		return nil, err
	}
	return patternmatcher.New(patterns)
}

// hasExceptionUnder reports whether a "!" pattern might match inside dir.
func hasExceptionUnder(ignored *patternmatcher.PatternMatcher, dir string) bool {
	return slices.ContainsFunc(ignored.Patterns(), func(p *patternmatcher.Pattern) bool {
		first, _, _ := strings.Cut(p.String(), "/")
		return p.Exclusion() && (strings.ContainsAny(first, `*?[\`) || strings.HasPrefix(dir+"/", first+"/"))
	})
}

// describeFile follows no link, and opens nothing but regular files.
func describeFile(w io.Writer, files fs.FS, name string, entry fs.DirEntry) error {
	info, err := entry.Info()
	if err != nil {
		return err
	}
	var content string
	switch {
	case info.Mode().IsRegular():
		content, err = fileHash(files, name)
	case info.Mode()&fs.ModeSymlink != 0:
		content, err = fs.ReadLink(files, name)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "%q %v %q\n", name, info.Mode(), content)
	return err
}

func fileHash(files fs.FS, name string) (string, error) {
	file, err := files.Open(name)
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	_, err = io.Copy(sum, file)
	return hex.EncodeToString(sum.Sum(nil)), errors.Join(err, file.Close())
}
