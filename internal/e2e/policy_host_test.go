package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
)

// This sandbox has Docker's own outside, since an internal network has no route to
// the host. It can reach nothing but the test's own servers.
func TestAServiceOnTheUsersMachine(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, nil, settings{}).up(t)
	var requests atomic.Int32
	serve := func(addr string) (port int) {
		l, err := net.Listen("tcp", addr+":0")
		check(t, err)
		t.Cleanup(func() { _ = l.Close() })
		go func() {
			_ = http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				requests.Add(1)
				_, _ = io.WriteString(w, "the local model")
			}))
		}()
		return l.Addr().(*net.TCPAddr).Port
	}
	gateway := s.container(t, "gateway")
	machine := place(gateway.exec).shell(t, `grep host.docker.internal /etc/hosts | cut -f1`).want(t, 0, ".")
	router := gateway.networks(t)[s.project()+"_outside"].Gateway
	port, otherPort, routerPort := serve(machine), serve(machine), serve(router)
	model := fmt.Sprint("host.docker.internal:", port)
	otherWays := []string{fmt.Sprint(machine, ":", port), fmt.Sprint(router, ":", routerPort), fmt.Sprint("alias.test:", port)}

	s.rewrite(t, "default: none}\ndns: {", fmt.Sprintf("default: deny}\ndns: {hosts: {alias.test: %s}, ", machine))
	s.postern(t, "reload").want(t, 0)
	s.fetch(t, "http://"+model).want(t, 0, "postern allow --private "+model)
	s.postern(t, "allow", model).want(t, 1, "--private")
	s.postern(t, append([]string{"allow", "--private", model}, otherWays...)...).want(t, 0)
	s.fetch(t, "http://"+model).want(t, 0, "the local model")

	for _, way := range append(otherWays, fmt.Sprint("host.docker.internal:", otherPort)) {
		s.fetch(t, "http://"+way).want(t, 0, "private_address", "reached only as host.docker.internal")
	}
	if got := requests.Load(); got != 1 {
		t.Errorf("the servers had %d requests, want the one that was allowed", got)
	}
}
