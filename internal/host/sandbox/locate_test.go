package sandbox

import (
	"context"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

func TestASandboxStartedFromANamedFileIsNotGivenAnother(t *testing.T) {
	p := newProject(t)
	check(t, os.WriteFile("strict.yaml", []byte("version: 1\nname: shop\nagent: {share: true}\negress: {rules: [{deny: [a.example]}]}\n"), 0o644))
	named := func(file string) *Launcher {
		l, err := NewLauncher(Selector{File: file}, p.host(), func(context.Context, *consent.Review) error { return nil })
		check(t, err)
		return l
	}
	check(t, named("strict.yaml").Up(t.Context(), StartWorkload))
	wantError(t, p.up(""), "strict.yaml", "-c")
	_, err := p.launcher("").Reload(t.Context())
	wantError(t, err, "strict.yaml", "-c")
	p.wantDenied("shop", "a.example")
	check(t, named("postern.yaml").Up(t.Context(), StartWorkload))
	check(t, p.up(""))
}

func TestTheCopyKeepsItsPatternsWithATypoInTheFile(t *testing.T) {
	p := newProject(t)
	check(t, os.WriteFile("postern.yaml", []byte("version: 1\nname: shop\nagent: {hide: [notes]}\n"), 0o644))
	l := p.launcher("")
	state, err := l.lockSandbox(t.Context())
	check(t, err)
	check(t, l.register(state, l.newRegistration(l.cfg, plan.Options{})))
	state.unlock()
	check(t, os.WriteFile("postern.yaml", []byte("version: ["), 0o644))
	private, err := p.find(Selector{}).Copy()
	check(t, err)
	if !slices.Contains(private.Hide, "notes") || !slices.Contains(private.Runs, "/postern.yaml") {
		t.Errorf("hides %q, and warns of %q", private.Hide, private.Runs)
	}
}

func TestASandboxWithoutAFileIsFoundFromASubfolder(t *testing.T) {
	p := newProject(t)
	check(t, errors.Join(os.Remove("postern.yaml"), os.MkdirAll("a/b", 0o755)))
	l := p.launcher("")
	state, err := l.lockSandbox(t.Context())
	check(t, err)
	check(t, l.register(state, l.newRegistration(l.cfg, plan.Options{})))
	state.unlock()
	t.Chdir("a/b")
	if got := p.find(Selector{}).Name(); got != l.Name() {
		t.Errorf("found %s, want %s", got, l.Name())
	}
}

func TestTheListFollowsARenameOfTheCurrentFolder(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	moved := p.dir + "-moved"
	check(t, os.Rename(p.dir, moved))
	t.Chdir(moved)
	all, err := List(t.Context(), p.host())
	check(t, err)
	if canFollow := folderID(moved) != ""; all[0].FolderGone == canFollow || all[0].Done == canFollow {
		t.Errorf("listed %+v", all[0])
	}
}
