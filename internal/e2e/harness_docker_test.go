package e2e

import (
	"encoding/json"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
)

const (
	// probe is where every container of the suite has the program in ./probe.
	probe = "/opt/probe"
	// probeFailed is its status when it ran, and the network let it down.
	probeFailed = 3
)

func docker(t testing.TB, args ...string) result {
	t.Helper()
	return command{Args: append([]string{"docker"}, args...)}.run(t)
}

// place is somewhere to run a command, such as an agent or a bystander, so that
// a check and its control can be the very same command.
type place func(t testing.TB, args ...string) result

// shell runs a script that stops at its first failure. The arguments are its $1 and on.
func (p place) shell(t testing.TB, script string, args ...string) result {
	t.Helper()
	return p(t, append([]string{"sh", "-euc", script, "sh"}, args...)...)
}

// container is the ID of one.
type container string

// startContainer runs args in toolsImage until the test ends. The options are
// those of `docker create`.
func startContainer(t testing.TB, options []string, args ...string) container {
	t.Helper()
	create := []string{"create", "--volume", filepath.Join(binDir, "probe") + ":" + probe + ":ro"}
	id := docker(t, slices.Concat(create, options, []string{toolsImage}, args)...).want(t, 0)
	t.Cleanup(func() { docker(t, "rm", "--force", id).want(t, 0) })
	docker(t, "start", id).want(t, 0)
	return container(id)
}

// startBystander returns an ordinary container on a network, which may be "host".
func startBystander(t testing.TB, network string, options ...string) place {
	t.Helper()
	return startContainer(t, append([]string{"--network", network}, options...), probe, "idle").exec
}

// exec is a bare `docker exec`: root, with all of the container's capabilities.
func (c container) exec(t testing.TB, args ...string) result {
	t.Helper()
	return docker(t, append([]string{"exec", string(c)}, args...)...)
}

func (c container) logs(t testing.TB) result {
	t.Helper()
	logs := docker(t, "logs", string(c))
	logs.want(t, 0)
	return logs
}

// endpoint is a container's attachment to a network.
type endpoint struct {
	Gateway     string // the host, on a network that has one
	IPAddress   netip.Addr
	IPPrefixLen int
}

// networks returns the container's attachments by the names of their networks.
func (c container) networks(t testing.TB) map[string]endpoint {
	t.Helper()
	return inspect[map[string]endpoint](t, string(c), ".NetworkSettings.Networks")
}

// inspect returns one field of what the engine knows of a container or a network.
func inspect[T any](t testing.TB, id, field string) (value T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(docker(t, "inspect", "--format", "{{json "+field+"}}", id).want(t, 0)), &value))
	return value
}
