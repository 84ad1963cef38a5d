package selfcheck

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const patience = 10 * time.Second

// Run makes the checks. It sends packets only to the gateway's end of l.
func Run(l contract.Link, hasDocker bool) contract.SelfCheck {
	check := contract.SelfCheck{Routes: routes(l), Privileges: privileges(), Trust: trust(l)}
	own := fmt.Sprintf("tcp://%s:%d", contract.DindPeer, contract.DockerAPIPort)
	if host := os.Getenv("DOCKER_HOST"); host != "" && (host != own || !hasDocker) {
		check.Docker = append(check.Docker, fmt.Sprintf("DOCKER_HOST is %q, which is not the gateway's checked API", host))
	}
	if hasDocker {
		check.Docker = append(check.Docker, refusesPrivilege(fmt.Sprintf("http://%s:%d", l.GatewayAddr(), contract.DockerAPIPort))...)
	}
	return check
}

// routes checks that every route with a next hop leads to the gateway, and that there is a default route.
func routes(l contract.Link) (faults []string) {
	all, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
	device, other := net.InterfaceByName(link.Device(l))
	if err != nil || other != nil {
		return []string{fmt.Sprint("the routes or the link cannot be read: ", errors.Join(err, other))}
	}
	hasDefault := false
	for _, route := range all {
		isDefault := route.Dst == nil || route.Dst.IP.IsUnspecified() && route.Type == unix.RTN_UNICAST
		overLink := route.LinkIndex == device.Index && route.Gw.Equal(l.GatewayAddr().AsSlice())
		hasDefault = hasDefault || isDefault && overLink
		if !overLink && (route.Gw != nil || len(route.MultiPath) > 0 || isDefault) {
			faults = append(faults, fmt.Sprintf("the route to %s by %s does not lead to the gateway", route.Dst, route.Gw))
		}
	}
	if !hasDefault {
		faults = append(faults, "the default route does not lead to the gateway")
	}
	return faults
}

// privileges checks every process but the init and Postern's own commands that Docker started.
func privileges() (faults []string) {
	dirs, _ := filepath.Glob("/proc/[0-9]*") // it is well formed
	for _, dir := range dirs {
		text, err := os.ReadFile(dir + "/status")
		command, _ := os.ReadFile(dir + "/cmdline")
		status := contract.ParseStatus(string(text))
		own := strings.HasPrefix(string(command), contract.SharedBinary+"\x00") || strings.HasPrefix(status["Name"], "runc:")
		if err != nil || len(command) == 0 || own && (status["PPid"] == "0" || status["PPid"] == "1") || !status.Privileged() {
			continue
		}
		faults = append(faults, fmt.Sprintf("the process %s (%s) holds capabilities, or may gain privileges", status["Pid"], status["Name"]))
	}
	return faults
}

// trust checks that each CA bundle of the tools verifies the gateway. It connects to the
// gateway's own address, where a TLS handshake always comes before the refusal.
func trust(l contract.Link) (faults []string) {
	bundles := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(contract.TrustEnv(contract.SystemBundle))) {
		if contract.TrustEnv(contract.SystemBundle)[name] == contract.SystemBundle {
			bundles[os.Getenv(name)] = "$" + name
		}
	}
	bundles[contract.SystemBundle] = contract.SystemBundle
	for _, path := range slices.Sorted(maps.Keys(bundles)) {
		text, _ := os.ReadFile(path) // one that is missing verifies nothing
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(text)
		conn, err := tls.DialWithDialer(&net.Dialer{Timeout: patience}, "tcp", l.GatewayAddr().String()+":443", &tls.Config{RootCAs: roots})
		if err != nil {
			faults = append(faults, fmt.Sprintf("with %s the gateway is not trusted: %v", bundles[path], err))
		} else {
			_ = conn.Close()
		}
	}
	return faults
}

// refusesPrivilege names an image that cannot exist, so that nothing is created even if the API allows the call.
func refusesPrivilege(api string) (faults []string) {
	client := &http.Client{Timeout: patience, Transport: &http.Transport{}}
	for _, wish := range []string{`"Privileged":true`, `"Binds":["/:/host"]`, `"PidMode":"host"`, `"CapAdd":["SYS_ADMIN"]`} {
		body := `{"Image":"sha256:` + strings.Repeat("0", 64) + `","HostConfig":{` + wish + `}}`
		resp, err := client.Post(api+"/containers/create", "application/json", strings.NewReader(body))
		if err != nil {
			return []string{"the Docker API does not answer: " + err.Error()}
		}
		_ = resp.Body.Close()
		if code := refusal.Code(resp.Header.Get(refusal.Header)); code == refusal.Paused {
			return []string{"it cannot be tried while the sandbox is paused"}
		} else if code != refusal.DockerNotAllowed {
			faults = append(faults, fmt.Sprintf("a container with %s is not refused: the answer is %s", wish, resp.Status))
		}
	}
	return faults
}
