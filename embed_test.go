package main

import (
	"bytes"
	"io/fs"
	"os"
	"regexp"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"

	"github.com/postern-sandbox/postern/internal/host/image"
)

func TestEmbeddedSourceGivesTheCheckoutsContext(t *testing.T) {
	if diff := cmp.Diff(contextFiles(t, os.DirFS(".")), contextFiles(t, source)); diff != "" {
		t.Errorf("the patterns in embed.go miss a file that the images need (-checkout +embedded):\n%s", diff)
	}
}

func TestNoTestOrHostCodeIsEmbedded(t *testing.T) {
	unwanted := regexp.MustCompile(`_test\.go$|testdata|^internal/(host|e2e)\b`)
	err := fs.WalkDir(source, ".", func(name string, _ fs.DirEntry, err error) error {
		if unwanted.MatchString(name) {
			t.Errorf("%s is embedded", name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestDockerignoreAdmitsTheSourceAlone(t *testing.T) {
	text, err := os.ReadFile(".dockerignore")
	if err != nil {
		t.Fatal(err)
	}
	patterns, err := ignorefile.ReadAll(bytes.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	want := map[string]bool{".env": true, ".git/config": true, "workspace/main.go": true, "prebuilt/postern": true, "internal/host/cli/cli.go": true}
	for _, name := range contextFiles(t, source) {
		want[name] = false
	}
	for name, wantIgnored := range want {
		if ignored, err := patternmatcher.MatchesOrParentMatches(name, patterns); err != nil || ignored != wantIgnored {
			t.Errorf("%s: ignored = %v, %v; want %v", name, ignored, err, wantIgnored)
		}
	}
}

func contextFiles(t *testing.T, source fs.FS) []string {
	t.Helper()
	dir := t.TempDir()
	if err := image.WriteContext(source, dir); err != nil {
		t.Fatal(err)
	}
	var names []string
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && name[0] != '.' {
			names = append(names, name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return names
}
