package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"
)

// browser is a tab of headless Chromium, driven by the DevTools protocol over a pipe. It shares
// this machine's loopback, and resolves no name.
type browser struct {
	t       *testing.T
	in      io.Writer
	out     *bufio.Reader
	session string
	calls   int
	// faults holds uncaught errors, and breaches of the content policy.
	faults []string
}

// object is JSON.
type object = map[string]any

func newBrowser(t *testing.T, image string) *browser {
	t.Helper()
	id := docker(t, "create", "--interactive", "--network", "host", "--log-driver", "none", "--entrypoint", "sh", image, "-c",
		`exec chromium --headless --no-sandbox --disable-gpu --disable-dev-shm-usage --disable-background-networking --disable-component-update \
		--host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --remote-debugging-pipe 3<&0 4>&1 >&2`).want(t, 0)
	cmd := exec.Command("docker", "start", "--attach", "--interactive", id)
	in, err := cmd.StdinPipe()
	check(t, err)
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	b := &browser{t: t, in: in, out: bufio.NewReader(out)}
	t.Cleanup(func() {
		docker(t, "rm", "--force", id).want(t, 0)
		go func() { _, _ = io.Copy(io.Discard, out) }()
		if _ = cmd.Wait(); len(b.faults) > 0 {
			t.Errorf("the browser reported %q", b.faults)
		}
	})
	target := b.call("Target.createTarget", object{"url": "about:blank"})["targetId"]
	b.session = b.call("Target.attachToTarget", object{"targetId": target, "flatten": true})["sessionId"].(string)
	b.call("Runtime.enable", nil)
	b.call("Log.enable", nil)
	b.call("Emulation.setDeviceMetricsOverride", object{"width": 1360, "height": 900, "deviceScaleFactor": 1, "mobile": false})
	return b
}

func (b *browser) call(method string, params object) object {
	b.t.Helper()
	b.calls++
	message := object{"id": b.calls, "method": method, "params": params}
	if b.session != "" {
		message["sessionId"] = b.session
	}
	text, err := json.Marshal(message)
	check(b.t, err)
	_, err = b.in.Write(append(text, 0))
	check(b.t, err)
	for {
		text, err := b.out.ReadString(0)
		check(b.t, err)
		var answer struct {
			ID            int
			Method        string
			Result, Error object
		}
		check(b.t, json.Unmarshal([]byte(text[:len(text)-1]), &answer))
		switch {
		case answer.Method == "Runtime.exceptionThrown", answer.Method == "Log.entryAdded" && strings.Contains(text, `"source":"security"`):
			b.faults = append(b.faults, text)
		case answer.Error != nil:
			b.t.Fatalf("%s: %v", method, answer.Error)
		case answer.ID == b.calls:
			return answer.Result
		}
	}
}

func (b *browser) eval(script string) any {
	b.t.Helper()
	return b.call("Runtime.evaluate", object{"expression": script, "returnByValue": true, "awaitPromise": true})["result"].(object)["value"]
}

func (b *browser) text(selector string) string {
	b.t.Helper()
	text, _ := b.eval(fmt.Sprintf("document.querySelector(%q)?.innerText", selector)).(string)
	return text
}

func (b *browser) await(selector, want string) {
	b.t.Helper()
	eventually(b.t, func() error {
		if got := b.text(selector); !strings.Contains(got, want) {
			return fmt.Errorf("%s holds %q, want %q; the notice is %q", selector, got, want, b.text("#notice"))
		}
		return nil
	})
}

// click uses the mouse, once the element has stood still for a second.
func (b *browser) click(selector string) {
	b.t.Helper()
	var at any
	eventually(b.t, func() error {
		if at = b.eval(fmt.Sprintf(`(async () => {
			const place = () => { const r = document.querySelector(%q).getBoundingClientRect(); return [r.x + r.width / 2, r.y + r.height / 2] }
			const before = place()
			await new Promise((done) => setTimeout(done, 1000))
			return String(before) === String(place()) ? before : null
		})()`, selector)); at == nil {
			return fmt.Errorf("%s is missing, or moves", selector)
		}
		return nil
	})
	point, _ := at.([]any)
	if len(point) != 2 {
		b.t.Fatalf("there is no %s", selector)
	}
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		b.call("Input.dispatchMouseEvent", object{"type": kind, "x": point[0], "y": point[1], "button": "left", "clickCount": 1})
	}
}

func (b *browser) press(key string) {
	b.t.Helper()
	b.call("Input.dispatchKeyEvent", object{"type": "keyDown", "key": key})
}
