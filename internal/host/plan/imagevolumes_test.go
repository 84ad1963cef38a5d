package plan

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
)

func TestAnImagesVolumesBecomeTheSandboxs(t *testing.T) {
	own := volume("sidecar.db.logs", "/logs")
	s := &Sandbox{Containers: []Container{{Name: "db", Privileges: contract.SidecarPrivileges(true), Mounts: []Mount{own}}, {Name: Dind}}}
	s.KeepImageVolumes("db", []string{"/data", "/data/", "/logs/", "/tmp", "/a/b", "/a b"})
	s.KeepImageVolumes(Dind, []string{"/data"})
	want := []Mount{
		own, volume("sidecar.db.image.data-bd47413b", "/data"),
		volume("sidecar.db.image.a-b-662b7b62", "/a/b"), volume("sidecar.db.image.a-b-73c9c45d", "/a b"),
	}
	if diff := cmp.Diff(want, slices.Concat(s.Containers[0].Mounts, s.Containers[1].Mounts)); diff != "" || len(s.Volumes) != 3 {
		t.Errorf("the volumes are %q, and the mounts (-want +got):\n%s", s.Volumes, diff)
	}
}
