package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
)

// medianOf returns that of five measurements.
func medianOf(measure func() float64) float64 {
	var values []float64
	for range 5 {
		values = append(values, measure())
	}
	slices.Sort(values)
	return values[2]
}

func secondsOf(do func()) float64 {
	start := time.Now()
	do()
	return time.Since(start).Seconds()
}

func number(b *testing.B, text string) float64 {
	value, err := strconv.ParseFloat(text, 64)
	check(b, err)
	return value
}

// BenchmarkSandbox is meant for -benchtime 1x. Nothing is pinned to a CPU.
func BenchmarkSandbox(b *testing.B) {
	n := newInternet(b)
	s := newSandbox(b, n, settings{Agent: "packages: [dnsperf]", Egress: "limits: {dns_per_second: 1000000}"}).up(b)
	b.ReportMetric(medianOf(func() float64 {
		report := s.shell(b, `seq -f 'host%g.test A' 100 >/tmp/names; dnsperf -s "$1" -d /tmp/names -l 2 -q 20`, gatewayAddr).want(b, 0, "NOERROR")
		return number(b, regexp.MustCompile(`Queries per second: +(\S+)`).FindStringSubmatch(report)[1])
	}), "DNS-queries/s")
	b.ReportMetric(medianOf(func() float64 { return secondsOf(func() { s.postern(b, "allow", unique("host")+".test").want(b, 0) }) }), "allow-s")
	b.ReportMetric(medianOf(func() float64 { return secondsOf(func() { s.up(b) }) }), "up-when-running-s")
}

// BenchmarkLifecycle compares Postern's commands with Docker's own, in turns.
func BenchmarkLifecycle(b *testing.B) {
	s := newSandbox(b, nil, settings{})
	s.env = append(s.env, engine.ComposeVar+"="+compose5(b))
	agent := s.up(b).container(b, "agent")
	b.ReportMetric(medianOf(func() float64 {
		var ours, dockers float64
		for range 5 {
			ours += secondsOf(func() { s.exec(b, "true").want(b, 0) })
			dockers += secondsOf(func() { agent.exec(b, "true").want(b, 0) })
		}
		return ours / dockers
	}), "exec/docker-exec")
	b.ReportMetric(medianOf(func() float64 {
		s.postern(b, "down").want(b, 0)
		return secondsOf(func() { s.up(b) }) / secondsOf(func() { docker(b, "run", "--rm", image.AgentName(s.name), "true").want(b, 0) })
	}), "up/docker-run")
}

// BenchmarkThirtyTasks gives each task networks of its own and a port, on the engine's default address pools.
func BenchmarkThirtyTasks(b *testing.B) {
	s := newSandbox(b, nil, settings{Agent: fmt.Sprintf(`ports: ["%d:3000"], command: [%s, serve, ":3000", open]`, freePort(b), probe)})
	s.env = append(s.env, engine.ComposeVar+"="+compose5(b))
	s.postern(b, "build").want(b, 0)
	var all []*sandbox
	for i := range 30 {
		all = append(all, s.task(b, fmt.Sprint("task-", i)))
	}
	b.ReportMetric(secondsOf(func() { upAtOnce(b, all...) }), "up-s")
	ports := map[string]bool{}
	for _, line := range s.list(b) {
		check(b, converse(line.Forwards[0].Host, "open"))
		ports[line.Forwards[0].Host] = true
	}
	if len(ports) != len(all) {
		b.Errorf("%d tasks answer on ports of their own, want %d", len(ports), len(all))
	}
	b.ReportMetric(secondsOf(func() { s.postern(b, "deny", "denied.test").want(b, 0) }), "deny-s")
}

func BenchmarkEightSandboxes(b *testing.B) {
	n := newInternet(b)
	var all []*sandbox
	for range 8 {
		s := newSandbox(b, n, settings{})
		s.env = append(s.env, engine.ComposeVar+"="+compose5(b))
		all = append(all, s.up(b))
	}
	afterDown := func(up func()) float64 {
		for _, s := range all {
			s.postern(b, "down").want(b, 0)
		}
		return secondsOf(up)
	}
	inTurn := afterDown(func() {
		for _, s := range all {
			s.up(b)
		}
	})
	b.ReportMetric(afterDown(func() { upAtOnce(b, all...) })/inTurn, "at-once/in-turn")
	megabytes := map[string]float64{}
	for _, s := range all {
		n.wantKeyArrives(b, s.exec, apiHost, keyVar)
		for _, id := range s.containers(b) {
			status := contract.ParseStatus(container(id).exec(b, "cat", "/proc/1/status").want(b, 0))
			for _, key := range []string{"RssAnon", "RssFile"} {
				megabytes[key] += number(b, strings.Fields(status[key])[0]) * 1024 / 1e6
			}
		}
	}
	for key, sum := range megabytes {
		b.ReportMetric(sum, key+"-MB")
	}
}
