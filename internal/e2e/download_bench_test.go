package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// BenchmarkDownload compares curl in a sandbox with curl in a bare container, in turns.
// It is meant for -benchtime 1x. Nothing is pinned to a CPU.
func BenchmarkDownload(b *testing.B) {
	n := newInternet(b)
	check(b, os.WriteFile(filepath.Join(n.files, "bulk"), nil, 0o644))
	check(b, os.Truncate(filepath.Join(n.files, "bulk"), 512<<20))
	s := newSandbox(b, n, settings{}).up(b)
	bare := startBystander(b, n.network, "--add-host", apiHost+":"+n.addr.String())

	figures := map[string][]float64{}
	for range 5 {
		for _, version := range []string{"http1.1", "http2"} {
			speed := func(from place, host string) float64 {
				return number(b, from(b, "curl", "-fksS", "--"+version, "-o", "/dev/null", "-w", "%{speed_download}", "https://"+host+FilesDir+"bulk").want(b, 0))
			}
			base := speed(bare, apiHost)
			for name, figure := range map[string]float64{
				"-bare-MB/s": base / 1e6, "-relayed/bare": speed(s.exec, "relayed.test") / base, "-intercepted/bare": speed(s.exec, apiHost) / base,
			} {
				figures[version+name] = append(figures[version+name], figure)
			}
		}
	}
	for name, values := range figures {
		b.ReportMetric(slices.Sorted(slices.Values(values))[2], name)
	}
}
