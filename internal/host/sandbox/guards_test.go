package sandbox

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moby/moby/api/types/volume"

	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/sandbox/sandboxtest"
	"github.com/postern-sandbox/postern/internal/record"
)

func (p *project) reload() error {
	_, err := p.launcher("").Reload(p.t.Context())
	return err
}

func (p *project) down(task string, opts DownOptions) error {
	return p.find(Selector{Task: task}).Down(p.t.Context(), opts)
}

func TestASecretInASharedFolderIsRefused(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	t.Setenv("KEY", "the-real-value")
	check(t, os.WriteFile("notes", []byte("the-real-value"), 0o644))
	p.configure("", "secrets: {KEY: {hosts: [a.example]}}")
	wantError(t, p.reload(), "notes holds KEY")
	wantError(t, p.up("a"), "notes holds KEY")
	if len(p.Container("shop", plan.Gateway).Setup.Secrets) > 0 || p.Container("shop--a", plan.Agent) != nil {
		t.Error("the refusal came too late")
	}
}

func TestAVolumeThatPosternDidNotMakeIsNotUsed(t *testing.T) {
	p := newProject(t)
	p.Volumes = []volume.Volume{{Name: "postern-shop_state"}}
	wantError(t, p.up(""), "postern-shop_state exists, and Postern did not make it")
	wantError(t, p.find(Selector{}).Record()(t.Context(), record.Query{}, io.Discard), "Postern did not make it")
}

func TestTheCopyOfOneFolderIsNotUsedForAnother(t *testing.T) {
	p := newProject(t)
	check(t, errors.Join(p.up(""), os.Mkdir("other", 0o755), os.WriteFile("postern.yaml", []byte("version: 1\nname: shop\n"), 0o644)))
	l := p.launcher("")
	state, err := l.lockSandbox(t.Context())
	check(t, err)
	check(t, l.register(state, l.newRegistration(l.cfg, plan.Options{})))
	state.unlock()
	p.Volumes = append(p.Volumes, volume.Volume{Labels: map[string]string{
		ownerLabel: p.dir, engine.ProjectLabel: "postern-shop", engine.VolumeLabel: plan.WorkspaceVolume,
	}})
	check(t, os.WriteFile("postern.yaml", []byte("version: 1\nname: shop\nagent: {workspace: other}\n"), 0o644))
	wantError(t, p.up(""), "agent.workspace", "holds a copy of "+p.dir)
}

func TestTheLinkBlockChangesOnlyWithTheContainers(t *testing.T) {
	const other = "network: {link_block: 100.100.0.0/16}"
	p := newProject(t)
	check(t, p.up(""))
	p.configure("", other)
	wantError(t, p.reload(), "network.link_block", "postern up")

	// The file changes again, and is accepted, while `up` creates the containers.
	p.Created = func(*sandboxtest.Container) {
		p.configure("", "")
		l := p.launcher("")
		review, err := consent.Check(l.cfg)
		check(t, errors.Join(err, review.Accept(), l.announcePolicyChange()))
	}
	wantError(t, p.up(""), errChangedMeanwhile.Error())
}

func TestNoOtherFileChangesARunningSandbox(t *testing.T) {
	p := newProject(t)
	check(t, os.WriteFile("strict.yaml", []byte("version: 1\nname: shop\nagent: {share: true}\n"), 0o644))
	l, err := NewLauncher(Selector{File: "strict.yaml"}, p.host(), func(context.Context, *consent.Review) error { return nil })
	check(t, err)
	check(t, l.Up(t.Context(), StartWorkload))
	wantError(t, p.deny("a.example"), "strict.yaml", "-c")
	if _, err := p.find(Selector{}).Copy(); !errors.Is(err, ErrShared) {
		t.Errorf("the copy of a shared folder: %v", err)
	}

	check(t, os.WriteFile("strict.yaml", []byte("version: 1\nname: shop\nagent: {hide: [notes]}\n"), 0o644))
	cfg, err := l.load()
	check(t, err)
	state, err := l.lockSandbox(t.Context())
	check(t, err)
	check(t, l.register(state, l.newRegistration(cfg, plan.Options{})))
	state.unlock()
	_, err = p.launcher("").CopyWithSecrets(t.Context())
	wantError(t, err, "strict.yaml", "-c")
	if private, err := p.find(Selector{}).Copy(); err != nil || !slices.Contains(private.Hide, "notes") {
		t.Errorf("the copy has lost the patterns of strict.yaml: %+v, %v", private, err)
	}
}

func TestWhatCannotReachAGatewayFails(t *testing.T) {
	p := newProject(t)
	pause := func() error { return p.find(Selector{}).Pause(t.Context(), true, true) }
	wantError(t, p.reload(), "not running")
	wantError(t, pause(), "not running")
	wantError(t, p.find(Selector{}).Record()(t.Context(), record.Query{}, io.Discard), "no record yet")
	wantError(t, p.find(Selector{Task: "a"}).Pause(t.Context(), true, false), "postern up --task a")
	_, err := Find(Selector{Name: "../shop"}, p.host())
	wantError(t, err, "not a sandbox's name")

	check(t, errors.Join(p.up(""), p.up("a")))
	p.Container("shop--a", plan.Gateway).State.Status = "exited"
	wantError(t, pause(), "shop--a: its gateway is not running")
	if !p.Container("shop", plan.Gateway).Paused {
		t.Error("the failure kept the pause from the other task")
	}
	wantError(t, p.down("a", DownOptions{}), "secrets was not erased") // the stand-in runs no helper
}

func TestTheAgentStopsBeforeItsSidecarsAndItsSecretsGo(t *testing.T) {
	const db = "services: {db: {command: [a]}}"
	for name, remove := range map[string]func(*project) error{
		"down":        func(p *project) error { return p.down("", DownOptions{}) },
		"replacement": func(p *project) error { p.configure("", db+"\nnetwork: {link_block: 100.100.0.0/16}"); return p.up("") },
	} {
		t.Run(name, func(t *testing.T) {
			p := newProject(t)
			p.configure("", db)
			check(t, p.up(""))
			agent, sidecar, gateway := p.Container("shop", plan.Agent), p.Container("shop", "db"), p.Container("shop", plan.Gateway)
			p.Fails = func(route string) bool { return strings.HasSuffix(route, agent.ID+"/stop") }
			wantError(t, remove(p), "stopping the agent")
			if sidecar.State.Status != "running" || gateway.State.Status != "running" || gateway.Setup == nil {
				t.Error("it went on although the agent still runs")
			}
		})
	}
}

func TestAnotherFolderReachesNoContainer(t *testing.T) {
	p := newProject(t)
	check(t, p.up(""))
	first := p.dir
	p.dir = t.TempDir()
	t.Chdir(p.dir)
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	p.configure("", "")
	_, err := p.find(Selector{}).running(t.Context(), plan.Agent)
	wantError(t, err, "belongs to the folder")

	check(t, os.RemoveAll(first))
	wantError(t, p.down("", DownOptions{}), "which is gone. Take it down?")
	p.agrees = true
	check(t, p.down("", DownOptions{}))
}

func TestTheLoginsStayForATaskThatOnlyTheEngineKnows(t *testing.T) {
	p := newProject(t)
	check(t, errors.Join(p.up(""), p.up("a"), os.RemoveAll(filepath.Join(p.state, "postern", "shop--a"))))
	before := len(p.Volumes)
	check(t, p.down("", DownOptions{Volumes: true}))
	if !slices.ContainsFunc(p.Volumes, isLogins) || len(p.Volumes) != before/2+1 {
		t.Errorf("of %d volumes there remain %v", before, p.Volumes)
	}
}
