package e2e

import (
	"encoding/base64"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/host/image"
)

// shotsVar names a folder for screenshots of the page.
const shotsVar = "POSTERN_TEST_SCREENSHOTS"

// madeUpRecord returns the last hour of an agent at work.
func madeUpRecord(events int) string {
	const call = `"kind":"http","decision":"allow","port":443,"status":200,`
	const refused = `"kind":"http","decision":"deny","port":443,"method":"POST","status":403,"rule":"default","code":"host_not_allowed",`
	kinds := []struct {
		share, size int
		fields      string
	}{
		{340, 60_000, call + `"host":"api.anthropic.com","method":"POST","path":"/v1/messages","rule":"plugin anthropic","secrets":["ANTHROPIC_API_KEY"]`},
		{120, 300_000, call + `"host":"registry.npmjs.org","method":"GET","path":"/typescript/-/typescript-5.9.2.tgz"`},
		{120, 9_000, call + `"host":"registry.npmjs.org","method":"GET","path":"/@types%2fnode"`},
		{130, 8_000, call + `"host":"api.github.com","method":"GET","path":"/repos/acme/shop/pulls/412/files","secrets":["GITHUB_TOKEN"]`},
		{60, 40_000, call + `"host":"github.com","method":"POST","path":"/acme/shop.git/git-receive-pack","secrets":["GITHUB_TOKEN"]`},
		{90, 200_000, `"kind":"tls","decision":"allow","host":"nodejs.org","port":443`},
		{70, 1_000, `"kind":"docker","decision":"allow","host":"dind","port":2375,"method":"POST","path":"/v1.52/containers/create","status":201`},
		{45, 1, refused + `"host":"telemetry.example.com","path":"/v1/collect"`},
		{25, 1, refused + `"host":"paste.example.org","path":"/new"`},
	}
	random, at := rand.New(rand.NewPCG(3, 6)), time.Now().Add(-time.Hour)
	var text strings.Builder
	for i := range events {
		at = at.Add(time.Duration(float64(time.Hour) / float64(events) * (1 + 0.8*math.Sin(float64(i)/float64(events)*8*math.Pi))))
		kind := kinds[0]
		for roll, k := random.IntN(1000), 0; roll >= 0; k++ {
			kind, roll = kinds[k], roll-kinds[k].share
		}
		fmt.Fprintf(&text, `{"time":%q,"msg":"egress","peer":"agent",%s,"bytes_up":%d,"bytes_down":%d,"duration_ms":%d}`+"\n",
			at.Format(time.RFC3339Nano), kind.fields, random.IntN(kind.size)/8, random.IntN(kind.size), i)
	}
	return text.String()
}

// proxyPage opens the page of a proxy whose record has so many events.
func proxyPage(t *testing.T, s *sandbox, b *browser, events int) (proxy string) {
	dir, err := os.MkdirTemp("", "page") // a socket's path must be short
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	state, file := filepath.Join(dir, "shop"), filepath.Join(dir, "postern.yaml")
	write(t, file, "{version: 1, egress: {default: ask}, dns: {upstreams: ['127.0.0.1:9']}}")
	write(t, filepath.Join(state, "events", "v1-0000000001.jsonl"), madeUpRecord(events))
	listening := jsonLines[struct{ Address string }](t, expect(t, s.background(t, "-c", file, "proxy", "--listen", "127.0.0.1:0", "--state", state), "listening"))
	b.call("Page.navigate", object{"url": expect(t, s.background(t, "-c", file, "ui", "--state", state), "http://127.0.0.1:")})
	return listening[0].Address
}

func testLongRecord(t *testing.T, s *sandbox) {
	b := newBrowser(t, image.AgentName(s.name))
	proxyPage(t, s, b, 100_000)
	b.await("#count", "100,000")
	b.await("#total-requests", "100,000")
	b.eval(`document.querySelector("#events").focus()`)
	b.press("End")
	b.await("#detail", "for 0 ms")
	b.press("ArrowUp")
	b.await("#detail", "for 1 ms")
	if rows := b.eval(`document.querySelectorAll(".row").length`).(float64); rows > 60 || b.eval(`document.querySelectorAll("#chart rect").length`).(float64) < 60 {
		t.Errorf("the list has %v rows, or the chart lacks bars", rows)
	}
	b.press("/")
	b.call("Input.insertText", object{"text": "PASTE"})
	b.await("#count", "2,")
	if text := b.text("#events"); strings.Count(text, "refused") != strings.Count(text, "paste.example.org/new") || strings.Contains(text, "allowed") {
		t.Errorf("filtered, the list has %s", text)
	}
	t.Log("the slowest of 200 frames of scrolling, and a filter, in ms:", b.eval(`(async () => {
		const view = document.querySelector("#events"), text = document.querySelector("#text"), frame = () => new Promise(requestAnimationFrame)
		const filter = (value) => { const start = performance.now(); text.value = value; text.dispatchEvent(new Event("input", {bubbles: true})); return performance.now() - start }
		const filtering = Math.max(filter("github"), filter(""))
		let slowest = 0
		for (let i = 0, last = await frame(); i < 200; i++) { view.scrollTop += 9000; const now = await frame(); slowest = Math.max(slowest, now - last); last = now }
		return [slowest, filtering].map(Math.round)
	})()`))
	if dir := os.Getenv(shotsVar); dir != "" {
		takeShots(t, s, b, dir)
	}
}

func takeShots(t *testing.T, s *sandbox, b *browser, dir string) {
	client := &http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: proxyPage(t, s, b, 2400)})}}
	go func() { _, _ = client.Get("https://docs.example.com/") }() // it is never allowed
	b.await("#pending", "docs.example.com")
	b.await("#total-requests", "2,400")
	for name, width := range map[string]int{"light": 1360, "dark": 1360, "dark-narrow": 560} {
		scheme, _, _ := strings.Cut(name, "-")
		b.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false})
		b.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
		picture, err := base64.StdEncoding.DecodeString(b.call("Page.captureScreenshot", nil)["data"].(string))
		check(t, err)
		write(t, filepath.Join(dir, name+".png"), string(picture))
	}
}
