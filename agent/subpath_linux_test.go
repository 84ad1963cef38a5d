package agent

import (
	"testing"

	"github.com/moby/sys/mountinfo"
)

func TestIsMountOf(t *testing.T) {
	const root = "/postern-shop_workspace/_data/seed"
	right := &mountinfo.Info{Mountpoint: "/seed", Root: "/var/lib/docker/volumes" + root}
	wrong := &mountinfo.Info{Mountpoint: "/seed", Root: "/etc"}
	for name, test := range map[string]struct {
		mounts []*mountinfo.Info
		want   bool
	}{
		"as planned":     {[]*mountinfo.Info{{Mountpoint: "/"}, right}, true},
		"through a link": {[]*mountinfo.Info{wrong}, false},
		"covered":        {[]*mountinfo.Info{right, wrong}, false},
		"absent":         {nil, false},
	} {
		if got := isMountOf(test.mounts, "/seed", root); got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
