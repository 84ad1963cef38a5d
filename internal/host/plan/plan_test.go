package plan

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

func TestNamesCannotCollide(t *testing.T) {
	for _, name := range []string{"a--b", "a_b", "A", "-a", "a-", "a.b", "../a", strings.Repeat("a", 41)} {
		if _, err := ParseTask(name); err == nil {
			t.Errorf("%q names a task", name)
		}
	}
	task := ID{"shop", "fix-1"}
	if got := ParseID(task.Name()); got != task || config.IsName(task.Name()) {
		t.Errorf("%s is read as %+v, or could be a project's name", task.Name(), got)
	}
	want := []string{"postern-shop--fix-1_state", "postern-shop_logins", "postern-shop_state"}
	if diff := cmp.Diff(want, []string{task.VolumeName(StateVolume), task.VolumeName(LoginsVolume), ID{Project: "shop"}.VolumeName(StateVolume)}); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestWhatAMountOfTheFolderShows(t *testing.T) {
	for _, test := range []struct {
		agent, mount string
		plain        bool
		want         string
	}{
		{"", "work:/m", false, "volume workspace"},
		{"", "alias:/m", false, "volume workspace"},
		{"", "work/sub:/m", false, "subpath sub"},
		{"", "alias/not/yet:/m", false, "subpath not/yet"},
		{"", "work/sub:/m:unsafe", false, "bind DIR/work/sub"},
		{"", "data:/m", false, "bind DIR/data"},
		{"share: true", "work:/m", false, "bind DIR/work"},
		{"", "work:/m", true, "bind ./workspace"},
		{"", "work/sub:/m", true, "plain Compose cannot mount a part"},
		{"share: true", "work:/m", true, "bind DIR/work"},
	} {
		for container, text := range map[string]string{
			Agent: "agent: {workspace: work, mounts: ['" + test.mount + "'], " + test.agent + "}",
			"db":  "agent: {workspace: work, " + test.agent + "}\nservices: {db: {image: a, mounts: ['" + test.mount + "']}}",
		} {
			cfg := parse(t, "version: 1\n"+text, "work/sub/", "data/", "alias -> work")
			s, err := New(cfg, Options{Plain: test.plain})
			got := fmt.Sprint(err)
			if err == nil {
				mounts := s.Container(container).Mounts
				got = fmt.Sprint(mounts[len(mounts)-1].Kind, " ", mounts[len(mounts)-1].Source)
			}
			if !strings.Contains(got, strings.ReplaceAll(test.want, "DIR", cfg.Dir)) {
				t.Errorf("%s (plain: %t): got %s, want %s", text, test.plain, got, test.want)
			}
		}
	}
}

func TestOnlyAServiceRestarts(t *testing.T) {
	for text, want := range map[string]bool{
		"agent: {command: [work]}":                             false,
		"agent: {image: mine}":                                 false,
		"agent: {command: [work], restart: true}":              true,
		"agent: {command: [work], interactive: true}":          true, // which has no command to run again
		"plugins: {telegram: {command: [work], chats: ['1']}}": true,
	} {
		for _, plain := range []bool{false, true} {
			if got := must(New(parse(t, "version: 1\n"+text), Options{Plain: plain}))(t).Container(Agent).Restart; got != want {
				t.Errorf("%s (plain: %t): restarts: %t", text, plain, got)
			}
		}
	}
}

func TestCPUsAreCapped(t *testing.T) {
	for configured, want := range map[float64]float64{0: 0, 1.5: 1.5, 64: 2} {
		cfg := parse(t, "version: 1")
		cfg.Agent.Limits.CPUs = configured
		if got := must(New(cfg, Options{MaxCPUs: 2}))(t).Container(Agent).Limits.CPUs; got != want {
			t.Errorf("cpus %v on 2: got %v, want %v", configured, got, want)
		}
	}
}

func TestTheInitIsToldWhatEachPartOfTheCopyMustShow(t *testing.T) {
	s := must(New(parse(t, "version: 1\nname: shop\nservices: {db: {image: a, mounts: ['seed:/seed']}}", "seed/"), Options{}))(t)
	got := []string{s.Container("db").Env[contract.SubpathsVar], s.Container(Agent).Env[contract.SubpathsVar]}
	if diff := cmp.Diff([]string{`{"/seed":"/postern-shop_workspace/_data/seed"}`, ""}, got); diff != "" || !s.HasSubpaths() {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestOnlyLiveMountsExposeAFile(t *testing.T) {
	for agent, want := range map[string]bool{"": false, "share: true": true, "mounts: ['work/out:/out']": false, "mounts: ['work/out:/out:unsafe']": true} {
		cfg := parse(t, "version: 1\nagent: {workspace: work, "+agent+"}", "work/out/")
		if got := Exposes(cfg, cfg.Dir+"/work/out/.env"); got != want {
			t.Errorf("with {%s}: exposed = %t", agent, got)
		}
	}
}
