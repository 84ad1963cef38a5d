package audit

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/types"
)

// inspected is a sound sandbox, as the engine describes it.
const inspected = `{
"Containers": [{
	"ID": "a", "Config": {"Labels": {"com.docker.compose.service": "agent"}},
	"HostConfig": {"Privileged": false, "CapDrop": ["ALL"], "CapAdd": ["CAP_KILL"], "SecurityOpt": ["no-new-privileges"], "Devices": [], "PidMode": ""},
	"Mounts": [{"Type": "bind", "Source": "/work", "Destination": "/workspace", "RW": false}],
	"NetworkSettings": {"Networks": {"p_inner": {}}}
}],
"Networks": [{"Name": "p_inner", "Internal": true, "Options": {"closed": "yes"}, "Containers": {"a": {"Name": "n"}}}]
}`

func TestEachDepartureFromTheDesignIsOneFault(t *testing.T) {
	wanted := &types.Project{Name: "p", Networks: types.Networks{"inner": {Internal: true, DriverOpts: types.Options{"closed": "yes"}}}}
	agent := types.ServiceConfig{}
	agent.CapAdd, agent.SecurityOpt = []string{"KILL"}, []string{"no-new-privileges:true"}
	agent.Networks = map[string]*types.ServiceNetworkConfig{"inner": nil}
	agent.Volumes = []types.ServiceVolumeConfig{{Type: "bind", Source: "/work", Target: "/workspace", ReadOnly: true}}
	wanted.Services = types.Services{"agent": agent}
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
		{`{"p_inner": {}}`, `{"p_inner": {}, "bridge": {}}`, "is on the network bridge"},
		{`"Internal": true`, `"Internal": false`, "not internal"},
		{`"yes"`, `"no"`, "the host has an address"},
		{`{"a": {`, `{"b": {`, "a stranger"},
	} {
		design := Design{Wanted: wanted}
		if err := json.Unmarshal([]byte(strings.Replace(inspected, c.sound, c.broken, 1)), &design.Found); err != nil {
			t.Fatal(err)
		}
		faults := slices.Compact(slices.Concat(design.Networks(), design.Capabilities(), design.Mounts()))
		if len(faults) != min(len(c.want), 1) || !strings.Contains(strings.Join(faults, ""), c.want) {
			t.Errorf("with %s the faults are %q, want %q", c.broken, faults, c.want)
		}
	}
}
