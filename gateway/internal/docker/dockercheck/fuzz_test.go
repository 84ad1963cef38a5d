package dockercheck

import (
	"bytes"
	"encoding/json"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
)

// dangers is what a daemon would decode from any body. It shares no code with the checks.
type dangers struct {
	hostDangers // engines before 27 read these at the top level, as all do in an update or an exec
	HostConfig  *hostDangers
	Driver      string
	DriverOpts  map[string]string
	Options     map[string]string

	NetworkingConfig struct {
		EndpointsConfig map[string]struct{ NetworkID string }
	}
}

type hostDangers struct {
	Privileged                                             bool
	NetworkMode, PidMode, IpcMode, UTSMode, UsernsMode     string
	CgroupnsMode, CgroupParent, Runtime                    string
	CapAdd, CapDrop, Capabilities, SecurityOpt, Binds      []string
	MaskedPaths, ReadonlyPaths, Devices, DeviceCgroupRules []any

	Mounts []struct {
		Type, Source  string
		VolumeOptions struct {
			DriverConfig struct{ Options map[string]string }
		}
	}
}

var (
	strongCapability = regexp.MustCompile(`(?i)ALL|ADMIN|MODULE|PTRACE|RAWIO|READ_SEARCH|MKNOD|SETFCAP|BPF`)
	deniedPath       = regexp.MustCompile(`^/(v\d|plugins|swarm|services|nodes|tasks|secrets|configs|debug)|^/containers/.*/(attach/ws$|checkpoints)`)
)

func isPinned(source string) bool {
	_, ok := contract.ParsePinned(source)
	return ok
}

func mountsAPath(options map[string]string) bool {
	return len(options) > 0 && (options["device"] != "tmpfs" || options["type"] != "tmpfs" || strings.Contains(options["o"], "bind"))
}

func (h *hostDangers) found() bool {
	for _, bind := range h.Binds {
		if source, _, two := strings.Cut(bind, ":"); two && strings.Contains(source, "/") && !isPinned(source) {
			return true
		}
	}
	for _, m := range h.Mounts {
		if strings.Contains(m.Source, "/") && !isPinned(m.Source) || mountsAPath(m.VolumeOptions.DriverConfig.Options) {
			return true
		}
	}
	return h.Privileged || slices.Contains([]string{h.NetworkMode, h.PidMode, h.IpcMode, h.UTSMode, h.UsernsMode, h.CgroupnsMode}, "host") ||
		h.CgroupParent+h.Runtime != "" || h.Capabilities != nil || h.MaskedPaths != nil || h.ReadonlyPaths != nil ||
		len(h.Devices)+len(h.DeviceCgroupRules) > 0 || slices.ContainsFunc(h.CapAdd, strongCapability.MatchString) ||
		slices.ContainsFunc(h.SecurityOpt, func(o string) bool { return !strings.HasPrefix(o, "no-new-privileges") })
}

// FuzzCheck reads what would be forwarded as the daemon does.
func FuzzCheck(f *testing.F) {
	for _, a := range slices.Concat(ordinary, slices.Concat(slices.Collect(maps.Values(refusals))...), slices.Concat(slices.Collect(maps.Values(unreadable))...)) {
		if len(a.body) < 2048 {
			f.Add(a.line, a.body)
		}
	}
	f.Fuzz(func(t *testing.T, line, body string) {
		r, err := attempt{line: line, body: body}.request()
		if err != nil {
			return
		}
		call, err := Check(r, reserved)
		if err != nil {
			return
		}
		query, err := url.ParseQuery(call.Query.Encode())
		if err != nil || deniedPath.MatchString(call.Path) || path.Clean(call.Path) != call.Path && call.Path != "/networks/" ||
			query.Get("networkmode") == "host" || query.Get("cgroupparent")+query.Get("securityopt")+query.Get("checkpoint") != "" ||
			strings.Contains(query.Get("remote")+query.Get("fromSrc"), "/") {
			t.Fatalf("forwarded %s?%s", call.Path, call.Query.Encode())
		}
		if call.JSON == nil {
			return
		}
		var d dangers
		if err := json.NewDecoder(bytes.NewReader(call.JSON)).Decode(&d); err != nil {
			t.Fatal(err)
		}
		unsafe := d.found() || mountsAPath(d.DriverOpts) || !slices.Contains([]string{"", "local", "bridge"}, d.Driver) || d.Options["parent"] != ""
		for name, endpoint := range d.NetworkingConfig.EndpointsConfig {
			unsafe = unsafe || name == "host" || endpoint.NetworkID != ""
		}
		if call.Path == "/containers/create" {
			unsafe = unsafe || d.HostConfig == nil || d.HostConfig.found() || !slices.Contains(d.HostConfig.CapDrop, "SETFCAP")
		}
		if unsafe {
			t.Fatalf("forwarded %s %s", call.Path, call.JSON)
		}
	})
}
