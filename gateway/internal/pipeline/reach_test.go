package pipeline_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"
	"github.com/klauspost/compress/zstd"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// reaching is a configuration in which api.test reaches other hosts, with more rules after its own.
func reaching(fallback string, rules ...string) string {
	return bound + `
egress:
  default: ` + fallback + `
  rules:
    - {allow: [api.test], paths: [/upload/**]}
    - allow: [api.test]
      reach:
        skip: [arguments]
        json: [options]
        places:
          - {as: url, at: ["**.image_url"]}
          - {as: url, at: [hook], sends: [POST]}
          - {as: text, at: [text], unless: {options.quiet: ["true"]}}
          - {as: host, at: [hosts]}
          - {as: domain, at: [tools.domains], sends: [GET]}
          - {as: unnamed, in: [tools], at: [type], is: [browse], unless: {domains: ["*"]}}
    - ` + strings.Join(append(rules, "allow: [other.test]"), "\n    - ")
}

// provider stands in for api.test, and counts the whole bodies that arrive.
type provider struct {
	*world
	http    *http.Client
	arrived atomic.Int64
}

func newProvider(t *testing.T, yaml string) *provider {
	p := &provider{world: newWorld(t, yaml)}
	p.http = p.client(transparent, h1)
	p.serve("api.test:443", func(out http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") != "" {
			p.echoMessages(out, r)
		} else if size, err := io.Copy(io.Discard, r.Body); err == nil {
			p.arrived.Add(1)
			flush(out, fmt.Sprint(size))
		}
	}, h1, h2)
	return p
}

func (p *provider) echoMessages(out http.ResponseWriter, r *http.Request) {
	conn := must(websocket.Accept(out, r, &websocket.AcceptOptions{CompressionMode: websocket.CompressionContextTakeover}))
	conn.SetReadLimit(-1)
	for _, message, err := conn.Read(r.Context()); err == nil; _, message, err = conn.Read(r.Context()) {
		p.arrived.Add(1)
		_ = conn.Write(r.Context(), websocket.MessageText, fmt.Append(nil, len(message)))
	}
}

// want posts body, as JSON unless header says otherwise. With no mentions it must arrive whole.
func (p *provider) want(target, body string, header []string, mentions ...string) {
	p.t.Helper()
	if !slices.ContainsFunc(header, func(line string) bool { return strings.HasPrefix(line, "Content-Type") }) {
		header = append(header, "Content-Type: application/json")
	}
	before := p.arrived.Load()
	got := p.do(p.http, request(http.MethodPost, "https://api.test"+target, body, header...))
	switch {
	case len(mentions) == 0 && got.body != fmt.Sprint(len(body)):
		p.t.Errorf("%s %.200s did not arrive: %s", target, body, got.body)
	case len(mentions) > 0 && p.arrived.Load() != before:
		p.t.Errorf("%s %.200s arrived", target, body)
	case len(mentions) > 0:
		p.wantRefusal(got, 403, refusal.ReachNotAllowed, mentions...)
	}
}

// wantEach takes lines of "BODY" or "BODY -> WORDS OF THE REFUSAL".
func (p *provider) wantEach(table string, header ...string) {
	p.t.Helper()
	for line := range strings.Lines(strings.TrimSpace(table)) {
		parts := strings.Split(strings.TrimSpace(line), " -> ")
		p.want("/", parts[0], header, parts[1:]...)
	}
}

func TestAReachedHostIsJudgedByThePolicy(t *testing.T) {
	p := newProvider(t, reaching("deny",
		"{allow: [docs.test], methods: [GET], paths: [/public/**]}",
		`{allow: [read.test, "*.read.test"], methods: [GET]}`,
		"{deny: [private.wide.test]}", `{allow: [wide.test, "*.wide.test"]}`,
		"{deny: [most.test], paths: [/admin/**]}", "{allow: [most.test]}",
		"{allow: [counted.test], limit: {requests_per_minute: 5}}",
		"{allow: [mcp.test], mcp: {tools: [search]}}"))
	p.wantEach(`
		{"a":[{"image_url":"https://other.test/a.png?x=1#y"}],"hook":"http://OTHER.test./"}
		{"a":[{"b":1},{"image_url":"https://denied.test/a"}]} -> a[1].image_url -> postern allow denied.test
		{"image_url":"https://other.test:8443/"} -> postern allow other.test:8443
		{"image_url":"https://192.0.2.9/"} -> postern allow 192.0.2.9
		{"image_url":"https://docs.test/public/a"}
		{"image_url":"https://docs.test/public/../private"} -> GET docs.test/public/../private
		{"hook":"https://docs.test/public/a"} -> POST docs.test/public/a
		{"hosts":["other.test"]}
		{"hosts":["docs.test"]} -> methods and paths
		{"hosts":["read.test"]} -> methods and paths
		{"hosts":["most.test"]} -> methods and paths
		{"hosts":["*.other.test"]} -> postern allow "*.other.test"
		{"hosts":["*"]} -> does not name
		{"tools":[{"type":"browse","domains":["read.test","a.b.wide.test/blog"]}]}
		{"tools":[{"type":"browse","domains":["other.test"]}]} -> *.other.test
		{"tools":[{"type":"browse","domains":["wide.test"]}]} -> private.wide.test
		{"tools":[{"type":"browse"}]} -> "browse" at tools[0].type -> egress.rules[1].reach
		{"image_url":"https://counted.test/"} -> limit -> egress.rules[8]
		{"hook":"https://mcp.test/"} -> mcp
		{"image_url":"https://api.test/files/a"}
		{"image_url":"https://api.test/?image_url=https://denied.test/"} -> reach`)
	p.want("/?image_url=denied.test", "{}", nil, "denied.test")
	p.want("/upload/a", `{"image_url":"denied.test"}`, nil)
	p.want("/upload/../messages", `{"image_url":"denied.test"}`, nil, "denied.test")

	for _, name := range p.lookups() {
		if name != "api.test." {
			t.Errorf("%s was looked up", name)
		}
	}
	p.event(func(e event) bool { return e.Status == 200 && slices.Equal(e.Reaches, []string{"other.test"}) })
	p.event(func(e event) bool {
		return e.Decision == "deny" && slices.Equal(e.Reaches, []string{"other.test:8443"})
	})
	p.event(func(e event) bool { return e.Decision == "deny" && slices.Equal(e.Unnamed, []string{"browse"}) })
}

func TestAServerIsNoWayRoundAnExclusiveSecret(t *testing.T) {
	p := newProvider(t, "")
	p.values["OTHER"] = "another-real-value"
	p.apply(strings.Replace(reaching("deny"), "}}", "}, OTHER: {hosts: [other.test], query: [token], exclusive: true}}", 1))
	p.wantEach(`
		{"image_url":"https://other.test/a?size=2"}
		{"image_url":"https://other.test/a?token=theirs"} -> own credential
		{"image_url":"https://them:theirs@other.test/a"} -> own credential
		{"hook":"https://other.test/a"} -> own credential`)
}

func TestEverySpellingOfAPlaceCounts(t *testing.T) {
	p := newProvider(t, reaching("deny"))
	p.wantEach(`
		{"image_url":"data:image/png;base64,AAAA","hook":"file-123","a":[1,true,null,],}
		{"arguments":{"image_url":"https://denied.test/"},"b":"{\"image_url\":\"https://denied.test/\"}"}
		{"image_url":"https://denied.test/","image_url":"https://other.test/"} -> denied.test
		{"image\u005furl":"https:\/\/denied\u002etest"} -> denied.test
		{"a":"\\","imageUrl":" HTTPS://denied.test"} -> denied.test
		{"IMAGE_URL\u0000x":[["//denied.test"]]} -> denied.test
		[{}, {"image_url":"denied.test/a"}] -> denied.test
		{} {"image_url":"https://other.test@denied.test/"} -> denied.test
		{"image_url":"https://other.test\\@denied.test/"} -> cannot be judged
		{"image_url":"https://other.test#@denied.test/"} -> cannot be judged
		{"image_url":"https:denied.test"} -> cannot be judged
		{"image_url":"https:///denied.test"} -> cannot be judged
		{"image_url":"ht\ntps://denied"} -> cannot be judged
		{"image_url":"https://3405803779/"} -> cannot be judged
		{"image_url":"ftp://other.test/"} -> cannot be judged
		{'image_url':'https://denied.test/'} -> cannot be judged
		{"a":1/*"*/,"image_url":"https://denied.test/"/*"*/} -> cannot be judged
		{"a":1 -> cannot be judged
		{"tools":[{"type":"browse","domains":[]}]} -> browse
		{"tools":[{"type":"browse","Domains":["192.0.2.9"]}]} -> 192.0.2.9
		{"tools":[{"type":"browse","type":"function"}]} -> browse
		{"text":"see denied.com","options":{"quiet":true}}
		{"text":"see denied.com","options":"{\"quiet\":true}"}
		{"text":"see denied.com","options":{"Quiet":true}} -> denied.com
		{"text":"see denied.com","options":{"quiet":true},"options":{}} -> denied.com
		{"text":"see denied.com","options":{"quiet":true,"quiet":false}} -> denied.com
		{"options":"{'image_url':'denied.test'}"} -> options is not standard JSON`)
	p.wantEach(`
		image_url=https%3A%2F%2Fother.test%2F&b=denied.test
		text=denied.com&options=%7B%22quiet%22%3Atrue%7D
		text=denied.com&options.quiet=true -> denied.com
		a%5B0%5D%5Bimage_url%5D=denied.test -> a.image_url
		a=b;image_url=denied.test -> denied.test
		{"a":"a=b. c"}
		{"image_url":"denied.test"} -> denied.test
		/**/{"image_url":"denied.test"} -> cannot be judged`, "Content-Type: application/x-www-form-urlencoded")

	parts := []string{"Content-Type: multipart/form-data; boundary=b"}
	part := func(disposition, value string) string {
		return "--b\r\nContent-Disposition: form-data; " + disposition + "\r\n\r\n" + value + "\r\n--b--\r\n"
	}
	p.want("/", part(`name="image_url"; filename="a \"b\".txt"`, "denied.test"), parts)
	p.want("/", part(`name="image_url"`, "denied.test"), parts, "denied.test")
	p.want("/", part(`name="image_url"; filename=""`, "denied.test"), parts, "denied.test")
	p.want("/", part(`name="image%5Furl"`, "denied.test"), parts, "no plain name")
	p.want("/", part("name=image_url\r\nContent-Transfer-Encoding: base64", "ZGVuaWVkLnRlc3Q="), parts, "not plain UTF-8")
	p.want("/", `{"image_url":"denied.test"}`+part("name=a", "b"), parts, "cannot be judged")
	p.want("/", `{}`, []string{"Content-Type: application/json; charset=utf-7"}, "cannot be judged")
	p.want("/", strings.Repeat("[", 600), nil, "levels deep")

	for encoding, pack := range map[string]func(io.Writer) io.WriteCloser{
		"gzip": func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"zstd": func(w io.Writer) io.WriteCloser { return must(zstd.NewWriter(w)) },
	} {
		packed := func(host string) string {
			var out bytes.Buffer
			w := pack(&out)
			fmt.Fprintf(w, `{"a":%q,"image_url":%q}`, strings.Repeat("a", 1<<20), host)
			_ = w.Close()
			return out.String()
		}
		p.want("/", packed("other.test"), []string{"Content-Encoding: " + encoding})
		p.want("/", packed("denied.test"), []string{"Content-Encoding: " + encoding}, "denied.test")
	}
	p.want("/", "{}", []string{"Content-Encoding: rot13"}, "cannot be judged")
}

func TestLinksInAText(t *testing.T) {
	p := newProvider(t, reaching("deny", "{allow: [example.com], paths: [/ok/**]}"))
	p.wantEach(`
		{"text":"Done, e.g. v1.2.3 of main.go costs 1.50. See (https://other.test/a_b), <https://other.test|this> and _example.com/ok/1_."}
		{"text":"It listens on http://localhost:3000, http://10.0.0.5/ and http://${HOST}/"}
		{"text":"see https://denied.test."} -> text tells the server to reach denied.test
		{"text":"see data.denied.com/x"} -> data.denied.com
		{"text":"denied.com_and.more_words"} -> denied.com
		{"text":"203.0.113.9/x"} -> 203.0.113.9
		{"text":"https://other.test/a,https://denied.test"} -> denied.test
		{"text":"https://other.test@denied.test"} -> denied.test
		{"text":"https://example.com/ok/(/../../no"} -> example.com
		{"text":"denied&#46;com"} -> denied.com
		{"text":"denied\\.com"} -> denied.com
		{"text":"denied.c<b></b>om"} -> denied.com
		{"text":"denied.c*o*m"} -> denied.com
		{"text":"denied.c_o_m"} -> denied.com
		{"text":"denied.com😀"} -> denied.com
		{"text":"\ue000denied.com"} -> denied.com
		{"text":"denied.com查看"} -> denied.com
		{"text":"denied.com-and"} -> denied.com
		{"text":"denied。com"} -> denied.com
		{"text":"ⓧexample.com/ok/1"} -> xexample.com`)
}

func TestUnderDefaultAllowOnlyADenyRefuses(t *testing.T) {
	p := newProvider(t, reaching("allow"))
	p.wantEach(`
		{"image_url":"https://denied.test/","tools":[{"type":"browse"}]}
		{'lenient': 1}`)
	p.event(func(e event) bool {
		return e.Status == 200 && slices.Equal(e.Reaches, []string{"denied.test"}) && slices.Equal(e.Unnamed, []string{"browse"})
	})
	p.event(func(e event) bool { return e.Status == 200 && slices.Equal(e.Unnamed, []string{"unread"}) })
	p.apply(reaching("allow", "deny: [denied.test]"))
	p.wantEach(`
		{"tools":[{"type":"browse"}]}
		{"image_url":"https://denied.test/"} -> egress.rules[2]
		{"tools":{"domains":"denied.test"}} -> denied.test
		{'image_url':'https://denied.test/'} -> cannot be judged`)
}

func TestALargeRequestIsJudgedAsItPasses(t *testing.T) {
	p := newProvider(t, reaching("deny"))
	image := `{"a":{"image_url":"data:image\/png;base64,` + strings.Repeat(`AAAAAAA\/`, maxDocument/8) + `"},`
	defer p.exhaust().Release() // it needs no shared memory
	for _, version := range []string{h1, h2} {
		p.http = p.client(transparent, version)
		p.want("/", image+`"image_url":"https://other.test/"}`, nil)
		p.want("/", image+`"image_url":"https://denied.test/"}`, nil, "denied.test")
		p.want("/", image+`"tools":[{"type":"browse"}]}`, nil, "browse")
	}
	p.event(func(e event) bool { return e.Status == 200 && slices.Equal(e.Reaches, []string{"other.test"}) })
}

func TestAReachedHostIsAskedAbout(t *testing.T) {
	p := newProvider(t, reaching("deny", "ask: [asked.test]"))
	for _, allow := range []bool{true, false} {
		replies := p.begin(transparent, request(http.MethodPost, "https://api.test/", `{"image_url":"asked.test/a","hook":"asked.test/b"}`))
		p.answer(p.question("asked.test:443", 1), allow, false)
		if got := receive(t, "the reply", replies); allow && got.StatusCode != 200 {
			t.Errorf("got %s", got.body)
		} else if !allow {
			p.wantRefusal(got, 403, refusal.ApprovalDenied, "image_url", "asked.test")
		}
	}
}

func (p *provider) openSocket(mode websocket.CompressionMode) *websocket.Conn {
	client := *p.http
	client.Timeout = 0
	conn, _, err := websocket.Dial(p.t.Context(), "wss://api.test/", &websocket.DialOptions{HTTPClient: &client, CompressionMode: mode})
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(func() { _ = conn.CloseNow() })
	return conn
}

// exchange sends a message in these fragments, and returns the answer.
func exchange(t *testing.T, conn *websocket.Conn, fragments ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patient)
	defer cancel()
	w := must(conn.Writer(ctx, websocket.MessageText))
	for _, fragment := range fragments {
		_, _ = io.WriteString(w, fragment)
	}
	_ = w.Close()
	_, answer, err := conn.Read(ctx)
	if err != nil {
		t.Fatal(err)
	}
	return string(answer)
}

func TestAWebSocketsMessagesAreJudged(t *testing.T) {
	p := newProvider(t, reaching("deny"))
	for _, mode := range []websocket.CompressionMode{websocket.CompressionDisabled, websocket.CompressionContextTakeover} {
		conn, before := p.openSocket(mode), p.arrived.Load()
		// Compressed, the last message refers to the text of those before it.
		start := `{"a":"` + strings.Repeat("0123456789", 10_000) + `","b":"https://denied.test/","image_`
		for range 2 {
			if got := exchange(t, conn, start, `url":"https://oth`, `er.test/"}`); got != fmt.Sprint(len(start)+27) {
				t.Fatalf("got %s", got)
			}
		}
		var answer struct{ Error refusal.Refusal }
		_ = json.Unmarshal([]byte(exchange(t, conn, start, `url":"https://den`, `ied.test/"}`)), &answer)
		if answer.Error.Code != refusal.ReachNotAllowed || !strings.Contains(answer.Error.Message, "postern allow denied.test") {
			t.Fatalf("got %+v", answer)
		}
		ctx, cancel := context.WithTimeout(t.Context(), patient)
		defer cancel()
		if _, _, err := conn.Read(ctx); websocket.CloseStatus(err) != websocket.StatusPolicyViolation || !strings.Contains(err.Error(), "denied.test") {
			t.Errorf("it ended with %v", err)
		}
		if got := p.arrived.Load() - before; got != 2 {
			t.Errorf("%d messages arrived, want 2", got)
		}
	}
	if got := p.eventWith(refusal.ReachNotAllowed); !slices.Equal(got.Reaches, []string{"other.test", "denied.test"}) {
		t.Errorf("the event is %+v", got)
	}
}

func TestFramesThatHideAMessageAreRefused(t *testing.T) {
	p := newProvider(t, reaching("deny"))
	frame := func(first byte, payload string) string {
		return string([]byte{first, 0x80 | byte(len(payload)), 0, 0, 0, 0}) + payload
	}
	for frames, want := range map[string]string{
		frame(0x01, `{"image_url":"den`) + frame(0x89, "ping") + frame(0x80, `ied.test"}`): "denied.test",
		frame(0x82, `{"image_url":"denied.test"}`):                                         "denied.test",
		frame(0x01, `{"a":"`) + frame(0x81, `"}`):                                          "frame that cannot be read",
		frame(0xa1, `{}`): "frame that cannot be read",
		frame(0xc1, "\x01\x02\x00\xfd\xff{}"+"more"): "frame that cannot be read",
		frame(0x82, "\x0a\x03abc"):                   "cannot be judged",
	} {
		conn := p.connectTLS(transparent, "api.test:443")
		fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: api.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"+
			"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n")
		in := bufio.NewReader(conn)
		if resp := must(http.ReadResponse(in, nil)); resp.StatusCode != http.StatusSwitchingProtocols {
			t.Fatal(resp.Status)
		}
		fmt.Fprint(conn, frames)
		if got, _ := io.ReadAll(in); !strings.Contains(string(got), want) || p.arrived.Load() > 0 {
			t.Errorf("%q got %q, want %s", frames, got, want)
		}
	}
}

func TestADenyEndsASocketThatReachesItsHost(t *testing.T) {
	p := newProvider(t, reaching("allow"))
	reaches, unread, idle := p.openSocket(websocket.CompressionDisabled), p.openSocket(websocket.CompressionDisabled), p.openSocket(websocket.CompressionDisabled)
	exchange(t, unread, `{'hook':'https://denied.test/'}`)
	exchange(t, reaches, `{"hook":"https://denied.test/"}`)
	exchange(t, idle, `{}`)
	p.apply(reaching("allow", "deny: [denied.test]"))
	for _, reason := range []string{"was stopped", "cannot be judged"} {
		p.event(func(e event) bool { return e.Code == refusal.ReachNotAllowed && strings.Contains(e.Reason, reason) })
	}
	if got := exchange(t, idle, `{}`); got != "2" {
		t.Errorf("the other socket got %s", got)
	}
}

func TestAReloadJudgesEachURLThatASocketHasNamed(t *testing.T) {
	var many []string
	for i := range 100 {
		many = append(many, fmt.Sprintf(`{"hook":"https://site.test/%d/%s"}`, i, strings.Repeat("a", 15<<10)))
	}
	for name, c := range map[string]struct {
		earlier []string
		rule    string
	}{
		"another path":   {[]string{`{"hook":"https://site.test/public"}`}, "{deny: [site.test], paths: [/admin/**]}"},
		"another method": {[]string{`{"image_url":"https://site.test/admin/x"}`}, "{deny: [site.test], methods: [POST]}"},
		"too many":       {many, "{deny: [site.test], paths: [/admin/**]}"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newProvider(t, reaching("allow"))
			socket := p.openSocket(websocket.CompressionDisabled)
			for _, message := range append(c.earlier, `{"hook":"https://site.test/admin/x"}`) {
				exchange(t, socket, message)
			}
			p.apply(reaching("allow", c.rule))
			p.event(func(e event) bool {
				return e.Code == refusal.ReachNotAllowed && strings.Contains(e.Reason, "was stopped")
			})
		})
	}
}

func TestAnOverridingMethodBringsItsOwnPlaces(t *testing.T) {
	p := newProvider(t, bound+"egress: {default: deny, rules: [{allow: [api.test], reach: {places: [{as: url, at: [hook], methods: [PUT]}]}}]}")
	p.wantEach(`
		{"hook":"https://denied.test/"}
		{"hook":"https://denied.test/","_method":"PUT"} -> denied.test`)
	late := `{"hook":"https://denied.test/","a":"` + strings.Repeat("a", maxDocument) + `","_method":"PUT"}`
	p.wantRefusal(p.do(p.http, request(http.MethodPost, "https://api.test/", late, "Content-Type: application/json")), 403, refusal.RequestNotAllowed, "_method")
	if arrived := p.arrived.Load(); arrived != 1 {
		t.Errorf("%d requests arrived", arrived)
	}
}
