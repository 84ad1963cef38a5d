package audit

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// inspected is a sound sandbox, as the engine describes it.
const inspected = `{
"Containers": [{
	"ID": "a", "Config": {"WorkingDir": "/seed", "Labels": {"com.docker.compose.service": "agent"}},
	"HostConfig": {"Privileged": false, "CapDrop": ["ALL"], "CapAdd": ["CAP_KILL"], "SecurityOpt": ["no-new-privileges"], "Devices": [], "PidMode": "",
		"Mounts": [{"Target": "/seed"}]},
	"Mounts": [{"Source": "/copy/seed", "Destination": "/seed", "RW": true}, {"Type": "bind", "Source": "/work", "Destination": "/workspace", "RW": false}],
	"NetworkSettings": {"Networks": {"postern-p_inner": {}}}
}],
"Volumes": [{"Mountpoint": "/copy", "Labels": {"com.docker.compose.volume": "workspace"}}],
"Networks": [{"Name": "postern-p_inner", "Internal": true, "Options": {"com.docker.network.bridge.inhibit_ipv4": "true"}, "Containers": {"a": {"Name": "n"}}}]
}`

func TestEachDepartureFromTheDesignIsOneFault(t *testing.T) {
	wanted := &plan.Sandbox{ID: plan.ID{Project: "p"}, Networks: []plan.Network{{Name: "inner", Internal: true}}, Containers: []plan.Container{{
		Name: "agent", Privileges: contract.Privileges{Capabilities: []string{"KILL"}}, Networks: []plan.Attachment{{Network: "inner"}},
		Mounts: []plan.Mount{{Kind: plan.Bind, Source: "/work", Target: "/workspace", ReadOnly: true}, {Kind: plan.Subpath, Source: "seed", Target: "/seed"}},
	}}}
	for _, c := range []struct{ sound, broken, want string }{
		{"", "", ""},
		{`"agent"`, `"other"`, "not configured"},
		{`"Privileged": false`, `"Privileged": true`, "is privileged"},
		{`["ALL"]`, `[]`, "keeps Docker's capabilities"},
		{`"Devices": []`, `"Devices": [{}]`, "has a device"},
		{`"CAP_KILL"`, `"CAP_KILL", "CAP_SYS_ADMIN"`, "has the capability SYS_ADMIN"},
		{`["no-new-privileges"]`, `[]`, "lacks the option no-new-privileges"},
		{`"PidMode": ""`, `"PidMode": "host"`, "shares a namespace with host"},
		{`"PidMode": ""`, `"IpcMode": "container:b"`, "shares a namespace with container:b"},
		{`"RW": false}`, `"RW": false}, {"Source": "/", "Destination": "/host"}`, "mounts / at /host"},
		{`"Source": "/work"`, `"Type": "tmpfs"`, "does not mount /work at /workspace, read-only"},
		{`{"postern-p_inner": {}}`, `{"postern-p_inner": {}, "bridge": {}}`, "is on the network bridge"},
		{`"Internal": true`, `"Internal": false`, "not internal"},
		{`"true"`, `"false"`, "the host has an address"},
		{`{"a": {`, `{"b": {`, "not the sandbox's"},
		{`"WorkingDir": "/seed"`, `"WorkingDir": "/seed/sub"`, "WORKDIR or VOLUME /seed/sub"},
		{`"WorkingDir": "/seed"`, `"Volumes": {"/seed/data": {}}`, "WORKDIR or VOLUME /seed/data"},
		{`{"Target": "/seed"}`, `{"Target": "/seed", "BindOptions": {"CreateMountpoint": true}}`, "missing source"},
		{`{"Target": "/seed"}`, ``, "missing source"},
	} {
		design := Design{Wanted: wanted}
		if err := json.Unmarshal([]byte(strings.Replace(inspected, c.sound, c.broken, 1)), &design.Found); err != nil {
			t.Fatal(err)
		}
		faults := slices.Compact(slices.Concat(design.Networks(), design.Capabilities(), design.Mounts(), design.Subpaths()))
		if len(faults) != min(len(c.want), 1) || !strings.Contains(strings.Join(faults, ""), c.want) {
			t.Errorf("with %s the faults are %q, want %q", c.broken, faults, c.want)
		}
	}
}
