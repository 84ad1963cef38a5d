package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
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
	check(b, os.WriteFile(filepath.Join(n.files, "bulk"), nil, 0o644))
	check(b, os.Truncate(filepath.Join(n.files, "bulk"), 512<<20))
	s := newSandbox(b, n, settings{Agent: "packages: [dnsperf]", Egress: "limits: {dns_per_second: 1000000}"}).up(b)
	direct := startBystander(b, n.network, "--add-host", apiHost+":"+n.addr.String())

	speeds := map[string][]float64{}
	for range 5 {
		for _, way := range []struct {
			name, host string
			from       place
		}{{"direct", apiHost, direct}, {"relayed", "relayed.test", s.exec}, {"intercepted", apiHost, s.exec}} {
			speed := way.from(b, "curl", "-fksS", "--http1.1", "-o", "/dev/null", "-w", "%{speed_download}", "https://"+way.host+FilesDir+"bulk").want(b, 0)
			speeds[way.name] = append(speeds[way.name], number(b, speed)/1e6)
		}
	}
	for name, values := range speeds {
		b.ReportMetric(slices.Sorted(slices.Values(values))[2], name+"-MB/s")
	}
	b.ReportMetric(medianOf(func() float64 {
		report := s.shell(b, `seq -f 'host%g.test A' 100 >/tmp/names; dnsperf -s "$1" -d /tmp/names -l 2 -q 20`, gatewayAddr).want(b, 0, "NOERROR")
		return number(b, regexp.MustCompile(`Queries per second: +(\S+)`).FindStringSubmatch(report)[1])
	}), "DNS-queries/s")
	b.ReportMetric(medianOf(func() float64 { return secondsOf(func() { s.postern(b, "allow", unique("host")+".test").want(b, 0) }) }), "allow-s")
	b.ReportMetric(medianOf(func() float64 { return secondsOf(func() { s.up(b) }) }), "up-when-running-s")
	b.ReportMetric(medianOf(func() float64 {
		s.postern(b, "down").want(b, 0)
		return secondsOf(func() { s.up(b) })
	}), "up-s")
}

func BenchmarkEightSandboxes(b *testing.B) {
	n := newInternet(b)
	var all []*sandbox
	for range 8 {
		s := newSandbox(b, n, settings{})
		s.postern(b, "build").want(b, 0)
		all = append(all, s)
	}
	b.ReportMetric(secondsOf(func() {
		var group sync.WaitGroup
		for _, s := range all {
			group.Go(func() {
				if err := s.postern(b, "up").is(0, "online"); err != nil {
					b.Error(err)
				}
			})
		}
		group.Wait()
	}), "up-s")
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
