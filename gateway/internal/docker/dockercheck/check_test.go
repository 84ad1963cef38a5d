package dockercheck

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/moby/moby/api/types/container"

	"github.com/postern-sandbox/postern/internal/contract"
)

var reserved = []netip.Prefix{netip.MustParsePrefix("100.127.0.0/16"), netip.MustParsePrefix("172.20.0.0/16")}

// attempt is a request line without the protocol, a body, and header lines.
type attempt struct{ line, body, header string }

func (a attempt) request() (*http.Request, error) {
	return http.ReadRequest(bufio.NewReader(strings.NewReader(
		fmt.Sprintf("%s HTTP/1.1\r\nHost: dind\r\n%sContent-Length: %d\r\n\r\n%s", a.line, a.header, len(a.body), a.body))))
}

func (a attempt) check(t *testing.T) (*Call, error) {
	t.Helper()
	r, err := a.request()
	if err != nil {
		t.Fatal(err)
	}
	return Check(r, reserved)
}

func (a attempt) pass(t *testing.T) *Call {
	t.Helper()
	call, err := a.check(t)
	if err != nil {
		t.Fatalf("%s %s: %v", a.line, a.body, err)
	}
	return call
}

func post(path, body string) attempt { return attempt{line: "POST /v1.41" + path, body: body} }
func create(fields string) attempt   { return post("/containers/create", `{"Image":"i",`+fields+`}`) }
func host(fields string) attempt     { return create(`"HostConfig":{` + fields + `}`) }
func bind(text string) attempt       { return host(`"Binds":["` + text + `"]`) }
func mounted(fields string) attempt  { return host(`"Mounts":[{` + fields + `}]`) }
func newNet(fields string) attempt   { return post("/networks/create", `{"Name":"n",`+fields+`}`) }
func subnet(text string) attempt     { return newNet(`"IPAM":{"Config":[{"Subnet":"` + text + `"}]}`) }
func endpoint(fields string) attempt {
	return create(`"NetworkingConfig":{"EndpointsConfig":{"n":{` + fields + `}}}`)
}

// refusals has, by what the message must name, the attempts that get 403.
var refusals = map[string][]attempt{
	"HostConfig.Privileged": {host(`"Privileged":true`), host(`"pRiViLeGeD":true`), host(`"Privil\u0065ged":true`), create(`"Hoſtconfig":{"Privileged":true}`)},
	"refuses Privileged":    {create(`"Privileged":true`), post("/containers/c/exec", `{"privileged":true}`)},
	"refuses Binds":         {create(`"Binds":["/:/host"]`)},
	"refuses Memory":        {create(`"Memory":1,"HostConfig":{}`)},
	"refuses HostConfig":    {post("/commit", `{"HostConfig":{"Privileged":true}}`)},
	"HostConfig.Tomorrow":   {host(`"Tomorrow":[0]`)},
	"CapAdd":                {host(`"CapAdd":["ALL"]`), host(`"CapAdd":"sys_admin"`), host(`"CapAdd":["chown","CAP_NET_ADMIN"]`), host(`"CapAdd":["MKNOD"]`), host(`"CapAdd":["setfcap"]`)},
	"Capabilities":          {host(`"Capabilities":["CAP_SYS_ADMIN"]`)},
	"SecurityOpt": {
		host(`"SecurityOpt":["seccomp=unconfined"]`), host(`"SecurityOpt":["apparmor:unconfined"]`), host(`"SecurityOpt":["disable"]`),
		host(`"SecurityOpt":["label=disable"]`), host(`"SecurityOpt":["writable-cgroups=true"]`), host(`"SecurityOpt":["seccomp={}"]`),
	},
	"MaskedPaths":   {host(`"MaskedPaths":[]`), host("\"Mas\u212aedPaths\":[]")},
	"ReadonlyPaths": {host(`"ReadonlyPaths":[]`)},
	"NetworkMode":   {host(`"NetworkMode":"host"`), host(`"NetworkMode":"container:"`), host(`"NetworkMode":"ns:/proc/1/ns/net"`)},
	"PidMode":       {host(`"PidMode":"host"`)}, "IpcMode": {host(`"IpcMode":"host"`)}, "UTSMode": {host(`"UTSMode":"host"`)},
	"UsernsMode": {host(`"UsernsMode":"host"`)}, "CgroupnsMode": {host(`"CgroupnsMode":"host"`)}, "Cgroup:": {host(`"Cgroup":"container:c"`)},
	"CgroupParent":      {host(`"CgroupParent":"/"`), post("/containers/c/update", `{"CgroupParent":"/"}`)},
	"Devices":           {host(`"Devices":[{"PathOnHost":"/dev/sda"}]`), post("/containers/c/update", `{"Devices":[{}]}`)},
	"DeviceCgroupRules": {host(`"DeviceCgroupRules":["a *:* rwm"]`)}, "DeviceRequests": {host(`"DeviceRequests":[{"Count":-1}]`)},
	"Runtime": {host(`"Runtime":"runc"`)}, "Annotations": {host(`"Annotations":{"a":"b"}`)}, "Isolation": {host(`"Isolation":"hyperv"`)},
	"Sysctls": {host(`"Sysctls":{"kernel.core_pattern":"|/x"}`)},
	"HostConfig.Binds": {
		bind("/:/host"), bind("/workspace/../etc:/x"), bind("/workspace-not:/x"), bind("./up:/x"), bind(":/x"), bind("/workspace:/x:rshared"),
		bind("/workspace:/x:ro,slave"), bind("/workspace:/proc/sys"), bind("/workspace:/x:ro:more"), bind("v:/"), bind("/sys"),
		bind(contract.Bind{Source: "/workspace"}.Pinned() + ":/x"),
	},
	"no container gets the Docker API": {bind("//var/run/docker.sock:/var/run/docker.sock")},
	"too many binds":                   {host(`"Binds":[` + strings.Repeat(`"/workspace:/x",`, maxBinds) + `"/workspace:/x"]`)},
	"HostConfig.Mounts:": {
		mounted(`"Type":"bind","Source":"/etc","Target":"/x"`), mounted(`"Type":"BIND","Source":"/etc","Target":"/x"`), mounted(`"Source":"/etc","Target":"/x"`),
		mounted(`"Type":"npipe","Target":"/x"`), mounted(`"Type":"cluster","Target":"/x"`), mounted(`"Type":"image","Source":"i","Target":"/x"`),
		mounted(`"Type":"volume","Source":"/etc","Target":"/x"`), mounted(`"Type":"tmpfs","Source":"/etc","Target":"/x"`),
		mounted(`"Type":"tmpfs","Target":"x"`), mounted(`"Type":"tmpfs","Target":"/x/../dev/.postern"`),
	},
	"BindOptions.Propagation":  {mounted(`"Type":"bind","Source":"/workspace","Target":"/x","BindOptions":{"Propagation":"shared"}`)},
	"BindOptions.NonRecursive": {mounted(`"Type":"bind","Source":"/workspace","Target":"/x","BindOptions":{"NonRecursive":true}`)},
	"DriverConfig.Options":     {mounted(`"Type":"volume","Target":"/x","VolumeOptions":{"DriverConfig":{"Options":{"o":"bind","device":"/"}}}`)},
	"DriverConfig.Name":        {mounted(`"Type":"volume","Target":"/x","VolumeOptions":{"DriverConfig":{"Name":"sshfs"}}`)},
	"VolumeOptions.Subpath":    {mounted(`"Type":"volume","Target":"/x","VolumeOptions":{"Subpath":"../.."}`)},
	"TmpfsOptions.Options":     {mounted(`"Type":"tmpfs","Target":"/x","TmpfsOptions":{"Options":[["size","1,dev"]]}`)},
	"HostConfig.Tmpfs":         {host(`"Tmpfs":{"/x":"rw,bind"}`), host(`"Tmpfs":{"/x":"dev"}`), host(`"Tmpfs":{"/x":"rshared"}`), host(`"Tmpfs":{"/proc":""}`)},
	"refuses Volumes":          {create(`"Volumes":{"/proc/sys":{}}`)},
	"VolumeDriver":             {host(`"VolumeDriver":"sshfs"`)},
	"LogConfig.Type":           {host(`"LogConfig":{"Type":"syslog"}`)}, "LogConfig.Config": {host(`"LogConfig":{"Config":{"syslog-address":"x"}}`)},
	"PortBindings": {
		host(`"PortBindings":{"80/tcp":[{"HostPort":"61998"}]}`), host(`"PortBindings":{"80/udp":[{"HostPort":"60000-62000"}]}`),
		host(`"PortBindings":{"80/tcp":[{"HostIp":"100.127.1.2"}]}`), host(`"PortBindings":{"80/tcp":[{"HostPort":"+61998"}]}`),
	},
	"DnsSearch": {host(`"DnsSearch":["a\nnameserver b"]`)}, "DnsOptions": {host(`"DnsOptions":["a b"]`)},
	"ExtraHosts":  {host(`"ExtraHosts":["a"]`), host(`"ExtraHosts":["a\nb:192.0.2.1"]`)},
	"OomScoreAdj": {host(`"OomScoreAdj":-1`)}, "OomKillDisable": {host(`"OomKillDisable":true`)},
	"CpuRealtime": {host(`"CpuRealtimePeriod":1`), host(`"CpuRealtimeRuntime":1`)},
	"Blkio": {
		host(`"BlkioWeightDevice":[{}]`), host(`"BlkioDeviceReadBps":[{}]`), host(`"BlkioDeviceWriteBps":[{}]`), host(`"BlkioDeviceReadIOps":[{}]`),
		post("/containers/c/update", `{"BlkioDeviceWriteIOps":[{}]}`),
	},
	"StorageOpt": {host(`"StorageOpt":{"dm.fs":"x"}`)},
	"Windows":    {host(`"CpuCount":1`), host(`"CpuPercent":1`), host(`"IOMaximumIOps":1`), host(`"IOMaximumBandwidth":1`), post("/build?isolation=hyperv", "")},

	"EndpointsConfig:": {create(`"NetworkingConfig":{"EndpointsConfig":{"n":{},"host":null}}`)},
	"LinkLocalIPs":     {endpoint(`"IPAMConfig":{"LinkLocalIPs":["169.254.0.9"]}`)},
	"IPv6":             {endpoint(`"IPAMConfig":{"IPv6Address":"fd00::1"}`), newNet(`"EnableIPv6":true`)},
	"DriverOpts": {
		endpoint(`"DriverOpts":{"com.docker.network.endpoint.sysctls":"x"}`),
		post("/networks/n/connect", `{"EndpointConfig":{"DriverOpts":{"com.docker.network.endpoint.sysctls":"x"}}}`),
		post("/volumes/create", `{"DriverOpts":{"type":"none","o":"bind","device":"/"}}`), post("/volumes/create", `{"DriverOpts":{"type":"ext4","device":"/dev/sda"}}`),
		post("/volumes/create", `{"DriverOpts":{"type":"tmpfs","device":"tmpfs","o":"bind"}}`), post("/volumes/create", `{"DriverOpts":{"type":"tmpfs","device":"/"}}`),
	},
	"the network":       {post("/networks/host/connect", `{"Container":"c"}`)},
	"refuses Driver:":   {post("/volumes/create", `{"Driver":"sshfs"}`), newNet(`"Driver":"macvlan"`), newNet(`"Driver":"host"`)},
	"ClusterVolumeSpec": {post("/volumes/create", `{"ClusterVolumeSpec":{"Group":"g"}}`)},
	"refuses Name": {
		post("/volumes/create", `{"Name":"../x"}`), post("/networks/create", `{"Name":"host"}`), post("/networks/create", `{"Name":"none"}`),
		post("/networks/create", `{"Name":"container:c"}`), post("/networks/create", `{"Name":"0123456789ab"}`),
	},
	"Swarm": {
		newNet(`"Scope":"swarm"`), newNet(`"Ingress":true`), newNet(`"ConfigOnly":true`), newNet(`"ConfigFrom":{"Network":"n"}`),
		post("/swarm/init", "{}"), post("/services/create", "{}"), {line: "GET /nodes"}, {line: "GET /tasks"}, {line: "GET /secrets"}, {line: "GET /configs"},
	},
	"IPAM.Driver": {newNet(`"IPAM":{"Driver":"other"}`)}, "IPAM.Options": {newNet(`"IPAM":{"Options":{"a":"b"}}`)},
	"Subnet":          {subnet("100.127.0.0/24"), subnet("172.20.5.0/24"), subnet("172.16.0.0/12"), subnet("203.0.113.0/24"), subnet("10.0.0.0/7"), subnet("fd00::/64")},
	"refuses Options": {newNet(`"Options":{"com.docker.network.bridge.name":"eth0"}`), newNet(`"Options":{"parent":"eth0"}`)},

	"networkmode":  {post("/build?networkmode=host", ""), post("/build?networkmode=container:c", "")},
	"cgroupparent": {post("/build?cgroupparent=/", "")}, "securityopt": {post("/build?securityopt=seccomp%3Dunconfined", "")},
	"remote":            {post("/build?remote=https://a.test/x.git&version=2", ""), post("/build?remote=client-session", "")},
	"parameter version": {post("/build?version=3", "")}, "outputs": {post(`/build?outputs=[{}]`, "")},
	"a step cannot share": {post("/build?networkmode=container:c", "")},
	"extrahosts":          {post("/build?extrahosts=a:192.0.2.1&extrahosts=a%0Ab:192.0.2.1", "")},
	"buildargs":           {post("/build?buildargs={}{}", "")}, "tomorrow": {post("/build?tomorrow=1", "")},
	"fromSrc": {post("/images/create?fromSrc=https://a.test/", "")}, "ps_args": {{line: "GET /containers/c/top?ps_args=e"}},
	"checkpoint": {post("/containers/c/start?checkpoint=x", ""), post("/containers/c/start?checkpoint-dir=/x", ""), {line: "DELETE /containers/c/checkpoints/x"}},
	"plugin":     {post("/plugins/pull", ""), {line: "GET /plugins"}},
	"WebSocket":  {{line: "GET /containers/c/attach/ws"}},
	"no call that the gateway knows": {
		{line: "PUT /volumes/v"}, {line: "GET /debug/vars"}, {line: "OPTIONS /"}, {line: "GET /containers/create"}, post("/containers/a/b/start", ""),
		post("/containers/create/", "{}"), post("/Containers/create", "{}"),
	},
}

func wantFault(t *testing.T, a attempt, status int, text string) {
	t.Helper()
	_, err := a.check(t)
	if fault, ok := errors.AsType[*Fault](err); !ok || fault.Status != status || !strings.Contains(fault.Message, text) {
		t.Errorf("%s %.200s: got %#v, want %d with %q", a.line, a.body, err, status, text)
	}
}

func TestRefusals(t *testing.T) {
	for text, attempts := range refusals {
		for _, a := range attempts {
			wantFault(t, a, http.StatusForbidden, text)
		}
	}
}

var unreadable = map[string][]attempt{
	"API versions": {{line: "GET /v1.23/info"}, {line: "GET /v1.99/info"}, {line: "GET /v1.041/info"}, {line: "GET /v1.41.0/info"}, {line: "GET /v2/info"}, {line: "GET /v./info"}},
	"the path": {
		{line: "GET //info"}, {line: "GET /v1.41/images/../plugins/x/json"}, {line: "GET /images/%2e/json"}, {line: "GET /images/a%2Fb/json"},
		{line: "GET /images/a%0a/json"}, {line: "GET http://dind/info"}, {line: "OPTIONS *"}, {line: "CONNECT dind:2376"},
	},
	"give it once": {
		host(`"Privileged":false,"privileged":null`), create(`"HostConfig":{},"hostconfig":{}`), create(`"Labels":{"a":"","a":""}`),
		post("/build?networkmode=none&networkmode=host", ""), host(`"PortBindings":{"80":[],"80/tcp":[]}`),
	},
	"exactly one":           {post("/containers/create", `{}{"HostConfig":{"Privileged":true}}`), post("/containers/create", strings.Repeat("[", 1<<20))},
	"Content-Encoding":      {{line: "POST /containers/create", body: "{}", header: "Content-Encoding: gzip\r\n"}},
	"HostConfig.Privileged": {host(`"Privileged":"yes"`)},
	"HostConfig.Dns[0]":     {host(`"Dns":["a.test"]`)},
	"the query":             {post("/build?t=a;networkmode=host", "")},
	"values":                {host(`"Mounts":[` + strings.Repeat("{},", maxValues) + `{}]`)},
}

func TestWhatCouldBeReadInTwoWays(t *testing.T) {
	for text, attempts := range unreadable {
		for _, a := range attempts {
			wantFault(t, a, http.StatusBadRequest, text)
		}
	}
	wantFault(t, create(`"User":"`+strings.Repeat("x", MaxBody)+`"`), http.StatusRequestEntityTooLarge, "2 MiB")
}

func TestInspectGoesOnToTheNextKind(t *testing.T) {
	for _, path := range []string{"/containers/org/app:1/json", "/networks/org/app:1", "/volumes/app:1", "/plugins/app/json"} {
		wantFault(t, attempt{line: "GET " + path}, http.StatusNotFound, "No such object")
	}
}

// ordinary is what clients send when nothing is asked of them, and what real work asks.
var ordinary = []attempt{
	create(`"HostConfig":{"NetworkMode":"default","MemorySwappiness":-1,"OomKillDisable":false,"PidsLimit":0,"RestartPolicy":{"Name":"no"},
		"LogConfig":{"Type":"","Config":{}},"Dns":[],"Devices":[],"BlkioWeightDevice":[],"MaskedPaths":null,"ConsoleSize":[0,0],"KernelMemory":0},
		"NetworkingConfig":{"EndpointsConfig":{"default":{"IPAMConfig":null,"Gateway":"","MacAddress":"","IPPrefixLen":0}}}`),
	create(`"name":"n","authConfig":{"username":"u"},"platform":"linux","Cmd":"true","MacAddress":"02:42:ac:11:00:02","ExposedPorts":{"80":{}},"HostConfig":null`),
	host(`"CapDrop":["ALL"],"CapAdd":["cap_chown"],"SecurityOpt":["no-new-privileges:true"],"PidMode":"container:db","NetworkMode":"container:db"`),
	host(`"PortBindings":{"80/tcp":[{"HostIp":"","HostPort":""},{"HostPort":"0"},{"HostIp":"127.0.0.1","HostPort":"8000-8010"}]}`),
	host(`"ExtraHosts":["a:192.0.2.1","b:::1","host.docker.internal:host-gateway"],"Tmpfs":{"/dev/shm":"rw,size=64m,mode=1777","/run":""}`),
	bind("/workspace/a b/../c/:/x:ro,z,cached"), bind("data:/data:nocopy"), bind("/anonymous"),
	mounted(`"Type":"bind","Source":"/workspace/a:b","Target":"/x","Consistency":"cached","BindOptions":{"CreateMountpoint":true}`),
	mounted(`"Type":"volume","Source":"v","Target":"/x","VolumeOptions":{"Subpath":"a/b","DriverConfig":{}}`),
	endpoint(`"Aliases":["db"],"NetworkID":"host","IPAddress":"10.1.0.2","IPAMConfig":{"IPv4Address":"10.1.0.2"}`),
	newNet(`"CheckDuplicate":true,"Driver":"bridge","Attachable":true,"EnableIPv6":false,"ConfigFrom":{},"IPAM":{"Driver":"default","Config":[{"Subnet":"172.21.0.0/16"}]}`),
	post("/networks/create", `{"Name":"db"}`), post("/networks/n/disconnect", `{"Container":"c","Force":true}`),
	post("/volumes/create", `{"Driver":"local","DriverOpts":{"type":"tmpfs","device":"tmpfs","o":"size=1m"}}`), post("/volumes/create", ""),
	post("/containers/c/exec", `{"Container":"c","Detach":false,"Privileged":false,"Cmd":["sh"]}`), post("/exec/e/start", `{"hijack":true,"Privileged":true}`),
	post("/containers/c/update", `{"Memory":1,"RestartPolicy":{"Name":"always"}}`), post("/commit?container=c", "null"), post("/auth", `{"Username":"u","email":"e"}`),
	post("/build?cgroupparent=&networkmode=default&ulimits=null&version=1&t=a&t=b&later=0", "tar"), post("/build?version=2&remote=client-session&outputs=[{}]", ""),
	post("/images/r.test:5000/a/push/push?tag=1", ""), {line: "GET /images/a/json/json"}, {line: "GET /networks/"}, {line: "HEAD /_ping"},
}

func TestOrdinaryCallsPass(t *testing.T) {
	for _, a := range ordinary {
		a.pass(t)
	}
}

func TestCreateIsRebuilt(t *testing.T) {
	call := create(`"Entrypoint":[],"Name":"x","HostConfig":{"Memory":9007199254740993,"Binds":["/workspace/./a:/x:z,ro"],
		"Mounts":[{"Type":"bind","Source":"/workspace/b","Target":"/y"}]},"NetworkingConfig":{"EndpointsConfig":{"n":{"NetworkID":"host"}}}`).pass(t)
	var got container.CreateRequest
	if err := json.Unmarshal(call.JSON, &got); err != nil {
		t.Fatal(err)
	}
	binds, h := []contract.Bind{{Source: "/workspace/a", Create: true}, {Source: "/workspace/b"}}, got.HostConfig
	want := []any{binds, []string{binds[0].Pinned() + ":/x:ro"}, binds[1].Pinned(), []string{"MKNOD", "SETFCAP"}, true, true, "", int64(9007199254740993), []string{}, []string(nil)}
	if diff := cmp.Diff(want, []any{
		call.Binds, h.Binds, h.Mounts[0].Source, h.CapDrop, h.CgroupnsMode.IsPrivate(), h.IpcMode.IsPrivate(),
		got.NetworkingConfig.EndpointsConfig["n"].NetworkID, h.Memory, got.Entrypoint, got.Cmd,
	}); diff != "" {
		t.Error(diff)
	}
}

func TestOnlyWhatTheRouteTakesIsPassedOn(t *testing.T) {
	const header = "Content-Type: application/x-www-form-urlencoded\r\nUpgrade: h2c\r\nConnection: X-Registry-Auth\r\nX-Meta-A: b\r\nX-Registry-Auth: a\r\n"
	for line, want := range map[string]string{
		"POST /containers/c/start?x=1":        `"" "" map[User-Agent:[]] false`,
		"POST /images/create?fromImage=a&x=1": `"fromImage=a" "" map[User-Agent:[] X-Registry-Auth:[a]] false`,
		"POST /images/create?fromSrc=-":       `"fromSrc=-" "" map[Content-Type:[application/x-tar] User-Agent:[] X-Registry-Auth:[a]] true`,
		"POST /build?session=s":               `"" "" map[Content-Type:[application/x-tar] User-Agent:[]] true`,
		"POST /containers/c/attach":           `"" "tcp" map[User-Agent:[]] false`,
	} {
		call := attempt{line, `{"Privileged":true}`, header}.pass(t)
		if got := fmt.Sprintf("%q %q %v %v%s", call.Query.Encode(), call.Upgrade, call.Header, call.Traits&Upload != 0, call.JSON); got != want {
			t.Errorf("%s: got %s, want %s", line, got, want)
		}
	}
	if call := post("/exec/e/start", `{"Detach":true}`).pass(t); call.Upgrade != "" {
		t.Error("a detached exec asks for a raw stream")
	}
}
