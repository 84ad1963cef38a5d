package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// BenchmarkModelRequest compares a request that `reach` reads with the same bytes sent as an
// upload, which it does not read, in turns. It is meant for -benchtime 1x.
func BenchmarkModelRequest(b *testing.B) {
	const host, read, unread, rounds = "api.anthropic.com", "/v1/messages/count_tokens", "/v1/files", 15
	n := newInternet(b)
	for _, path := range []string{read, unread} {
		answer := filepath.Join(n.files, CannedDir, host, path)
		check(b, os.MkdirAll(filepath.Dir(answer), 0o755))
		write(b, answer, "{}")
	}
	// A turn is a call of a tool, and 2 kB of source as its result.
	turn := fmt.Sprintf(`{"role":"assistant","content":[{"type":"tool_use","id":"a","name":"read","input":{"path":"a.go"}}]},`+
		`{"role":"user","content":[{"type":"tool_result","tool_use_id":"a","content":%q}]},`, strings.Repeat("\treturn fmt.Errorf(\"reading %s: %w\", name, err)\n", 40))
	bodies := map[string]string{
		"30MB-image": `{"content":[{"source":{"type":"base64","data":"` + strings.Repeat("A", 30e6) + `"}}]},`,
		"30MB-turns": strings.Repeat(turn, 30e6/len(turn)),
		"1MB-turns":  strings.Repeat(turn, 1e6/len(turn)),
	}
	for name, messages := range bodies {
		write(b, filepath.Join(n.files, name), `{"messages":[`+messages+`{}]}`)
	}
	for _, fallback := range []string{"deny", "allow"} {
		s := newSandbox(b, n, settings{Plugins: "anthropic: true", Egress: "default: " + fallback, Mounts: fmt.Sprintf("%q", n.files+":/opt/bodies:ro")})
		s.env = append(s.env, "ANTHROPIC_API_KEY="+n.key)
		s.up(b)
		for name := range bodies {
			times := map[string][]float64{}
			for range rounds {
				for _, path := range []string{read, unread} {
					times[path] = append(times[path], number(b, s.exec(b, "curl", "-fsS", "--http1.1", "-o", "/dev/null", "-w", "%{time_total}",
						"-H", "Content-Type: application/json", "-H", "Expect:", "--data-binary", "@/opt/bodies/"+name, "https://"+host+path).want(b, 0)))
				}
			}
			median := func(path string) float64 { return slices.Sorted(slices.Values(times[path]))[rounds/2] }
			b.ReportMetric(median(read)/median(unread), fallback+"-"+name+"-read/unread")
			b.ReportMetric(median(unread)*1000, fallback+"-"+name+"-unread-ms")
		}
	}
}
