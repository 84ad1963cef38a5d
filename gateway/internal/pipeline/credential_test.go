package pipeline_test

import (
	"bytes"
	"encoding/base64"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	botKey, botPlaceholder = "123456:AAH-real/bot", "123456:placeholder"
	secondKey              = "xapp-1-second-real-key"

	everyPlace = `
secrets:
  KEY: {hosts: [api.test], query: [key], form: [token]}
  KEY_2: {hosts: [api.test], headers: [authorization, Private-Token]}
  ELSEWHERE: {hosts: [other.test], placeholder: postern-placeholder-key-3, set: {X-Key: "Key {secret}"}}
  BOT: {hosts: [api.test], placeholder: "123456:placeholder", headers: [], path: ["/bot{secret}/", "/file/bot{secret}/"]}
`
)

type arrival struct {
	Target, Body string
	Header       http.Header
	Length       int64
}

// record serves hostPort, and passes on what arrives.
func (w *world) record(hostPort string, versions ...string) <-chan arrival {
	arrivals := make(chan arrival, 64)
	w.serve(hostPort, func(_ http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err == nil {
			arrivals <- arrival{Target: r.RequestURI, Body: string(body), Header: r.Header, Length: r.ContentLength}
		}
	}, versions...)
	return arrivals
}

func basic(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }

func multipartForm(token string) (contentType, body string) {
	var text bytes.Buffer
	form := multipart.NewWriter(&text)
	_ = form.SetBoundary("edge")
	must(io.WriteString(must(form.CreateFormFile("token", "a.txt")), placeholder))
	_ = form.WriteField("text", placeholder)
	_ = form.WriteField("token", token)
	_ = form.Close()
	return "Content-Type: " + form.FormDataContentType(), text.String()
}

func TestSecretsGoInTheirPlacesAndNowhereElse(t *testing.T) {
	const urlEncoded = "Content-Type: application/x-www-form-urlencoded"
	escaped, padding := url.QueryEscape(realKey), "&pad="+strings.Repeat("x", maxDocument)
	multipartType, multipartSent := multipartForm(placeholder)
	_, multipartWant := multipartForm(realKey)
	type message struct{ target, header, body string }
	cases := []struct {
		name       string
		sent, want message // an empty part of want is as sent
		secret     string
	}{
		{"bearer", message{header: "Authorization: Bearer " + placeholder}, message{header: "Bearer " + realKey}, "KEY"},
		{"api key", message{header: "X-Api-Key: " + placeholder}, message{header: realKey}, "KEY"},
		{"basic password", message{header: "Authorization: " + basic("x-access-token:"+placeholder)}, message{header: basic("x-access-token:" + realKey)}, "KEY"},
		{"basic user", message{header: "Authorization: " + basic(placeholder+":")}, message{header: basic(realKey + ":")}, "KEY"},
		{"second secret", message{header: "Authorization: token " + placeholder + "-2"}, message{header: "token " + secondKey}, "KEY_2"},
		{"its own header", message{header: "Private-Token: " + placeholder + "-2"}, message{header: secondKey}, "KEY_2"},
		{"query", message{target: "/?a=%zz;b&key=" + placeholder + "&q=" + placeholder}, message{target: "/?a=%zz;b&key=" + escaped + "&q=" + placeholder}, "KEY"},
		{"path", message{target: "/bot" + botPlaceholder + "/getMe"}, message{target: "/bot123456:AAH-real%2Fbot/getMe"}, "BOT"},
		{"second path, encoded", message{target: "/file/bot123456%3aplaceholder/a%2Fb"}, message{target: "/file/bot123456:AAH-real%2Fbot/a%2Fb"}, "BOT"},
		{"form", message{header: urlEncoded, body: "text=" + placeholder + "&token=" + placeholder + "&z=+%41"}, message{body: "text=" + placeholder + "&token=" + escaped + "&z=+%41"}, "KEY"},
		{"large form", message{header: urlEncoded, body: "token=" + placeholder + padding}, message{body: "token=" + escaped + padding}, "KEY"},
		{"multipart form", message{header: multipartType, body: multipartSent}, message{body: multipartWant}, "KEY"},

		{name: "anonymous"},
		{name: "someone else's token", sent: message{header: "Authorization: Bearer session-token"}},
		{name: "someone else's basic", sent: message{header: "Authorization: basic  dXNlcjpwYXNz"}},
		{name: "another host's placeholder", sent: message{header: "Authorization: Bearer " + placeholder + "-3"}},
		{name: "an unnamed header", sent: message{header: "User-Agent: " + placeholder}},
		{name: "another secret's header", sent: message{header: "Private-Token: " + placeholder}},
		{name: "the middle of a path", sent: message{target: "/x/bot" + botPlaceholder + "/"}},
		{name: "JSON", sent: message{header: "Content-Type: application/json", body: `{"token":"` + placeholder + `"}`}},
		{name: "text that looks like a form", sent: message{header: "Content-Type: text/plain", body: "token=" + placeholder}},
	}
	eachCostlyLeg(t, func(t *testing.T, d door, clientVersion, origin string) {
		w := newWorld(t, "")
		w.values["KEY_2"], w.values["BOT"], w.values["ELSEWHERE"] = secondKey, botKey, "a-third-real-key"
		w.apply(everyPlace)
		arrivals, client := w.record("api.test:443", origin), w.client(d, clientVersion)
		or := func(text, otherwise string) string { return map[bool]string{true: text, false: otherwise}[text != ""] }
		for i, tc := range cases {
			method, target, header := "M"+string(rune('A'+i)), or(tc.sent.target, "/"), or(tc.sent.header, "Accept: */*")
			w.do(client, request(method, "https://api.test"+target, tc.sent.body, header))
			got := receive(t, tc.name, arrivals)
			name, value, _ := strings.Cut(header, ": ")
			body := or(tc.want.body, tc.sent.body)
			if diff := cmp.Diff([]any{or(tc.want.target, target), or(tc.want.header, value), digest(body), int64(len(body))},
				[]any{got.Target, got.Header.Get(name), digest(got.Body), got.Length}); diff != "" {
				t.Errorf("%s (-want +got):\n%s", tc.name, diff)
			}
			if name != "Authorization" && got.Header["Authorization"] != nil || got.Header["X-Key"] != nil {
				t.Errorf("%s: a credential was added: %v", tc.name, got.Header)
			}
			sentPath, _, _ := strings.Cut(target, "?")
			if e := w.event(func(e event) bool { return e.Method == method }); strings.Join(e.Secrets, "") != tc.secret || e.Path != sentPath {
				t.Errorf("%s: logged %+v", tc.name, e)
			}
		}
	})
}

func TestTheEventOfARequest(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", func(rw http.ResponseWriter, r *http.Request) {
		answer(201, string(must(io.ReadAll(r.Body)))+"!!")(rw, r)
	}, h1)
	w.do(w.client(transparent, h1), request("POST", "https://api.test/user?q=query-value", "body-text.", "X-Api-Key: "+placeholder, "X-Other: header-value"))
	want := record.Event{
		Peer: "agent", Kind: "http", Decision: "allow", Host: "api.test", Port: 443, Method: "POST", Path: "/user",
		Status: 201, Rule: "secret KEY", Secrets: []string{"KEY"}, BytesUp: 10, BytesDown: 12,
	}
	got := w.event(func(e event) bool { return e.Kind == "http" })
	want.Use, want.Duration = got.Use, got.Duration
	if diff := cmp.Diff(want, got.Event); diff != "" {
		t.Error(diff)
	}
	for _, text := range []string{"query-value", "header-value", "body-text"} {
		if strings.Contains(w.log.String(), text) {
			t.Errorf("the log holds %q", text)
		}
	}
}

func TestTheLogKnowsEachValueFromTheReloadThatBringsIt(t *testing.T) {
	w := newWorld(t, bound)
	w.serve("api.test:443", say("hello"), h1)
	w.values["KEY"] = secondKey
	w.apply(bound)
	w.get(transparent, "https://api.test/new/"+secondKey+"/old/"+realKey)
	if e := w.event(func(e event) bool { return e.Kind == "http" }); e.Path != "/new/[REDACTED]/old/[REDACTED]" {
		t.Errorf("logged %+v", e)
	}
}

func TestSetOverwritesAndAdds(t *testing.T) {
	w := newWorld(t, `secrets: {KEY: {hosts: [api.test], set: {X-Key: "Key {secret}"}}}`)
	arrivals := w.record("api.test:443", h1)
	for _, sent := range [][]string{nil, {"X-Key: mine", "x-key: also mine"}, {"Connection: X-Key"}} {
		w.get(transparent, "https://api.test/", sent...)
		if got := receive(t, "the request", arrivals).Header["X-Key"]; !slices.Equal(got, []string{"Key " + realKey}) {
			t.Errorf("with %q the origin got %q", sent, got)
		}
	}
}

func TestExclusiveRefusesOtherCredentials(t *testing.T) {
	w := newWorld(t, `secrets: {KEY: {hosts: [api.test], exclusive: true, query: [key], form: [token], path: ["/bot{secret}/"]}}`)
	arrivals := w.record("api.test:443", h1)
	const form = "Content-Type: application/x-www-form-urlencoded"
	multipartType, multipartBody := multipartForm("theirs")
	post := func(target, body string, header ...string) reply {
		return w.do(w.client(transparent, h1), request("POST", "https://api.test"+target, body, header...))
	}
	for name, got := range map[string]reply{
		"header":             post("/", "", "Authorization: Bearer theirs"),
		"second header line": post("/", "", "Authorization: Bearer "+placeholder, "Authorization: Bearer theirs"),
		"beside ours":        post("/", "", "Authorization: Bearer theirs, Bearer "+placeholder),
		"underscores":        post("/", "", "X_Api_Key: theirs"),
		"basic":              post("/", "", "Authorization: "+basic("user:theirs")),
		"basic with ours":    post("/", "", "Authorization: "+basic(placeholder+":theirs")),
		"query":              post("/?key="+placeholder+"&k%65y=theirs", ""),
		"query after ;":      post("/?a=1;key=theirs", ""),
		"path":               post("/bottheirs/send", ""),
		"path spelled oddly": post("/bot"+placeholder+"/../%62ottheirs/send", ""),
		"form":               post("/", "token=theirs", form),
		"multipart":          post("/", multipartBody, multipartType),
		"boundary in a head": post("/", "--b\r\nContent-Disposition: form-data; name=token\r\nX: --b\r\n\r\ntheirs\r\n--b--", "Content-Type: multipart/form-data; boundary=b"),
		"two types":          post("/", multipartBody, multipartType, multipartType),
		"a second type":      post("/", "token=theirs", "Content-Type: text/plain", form),
		"two boundaries":     post("/", multipartBody, multipartType+"; boundary=other"),
		"compressed form":    post("/", compress("gzip", "token=theirs"), form, "Content-Encoding: gzip"),
		"padded form":        post("/", "a="+strings.Repeat("x", maxDocument)+"&token=theirs", form),
	} {
		if got.code() != refusal.ForeignCredential || got.StatusCode != 403 || strings.Contains(got.body, "theirs") {
			t.Errorf("%s: got %d %s", name, got.StatusCode, got.body)
		}
	}
	if len(arrivals) > 0 {
		t.Fatalf("%+v arrived", <-arrivals)
	}
	for name, got := range map[string]reply{
		"no body":   post("/", "", "Content-Type: multipart/form-data"),
		"anonymous": post("/", "a=1", form),
		"ours":      post("/bot"+placeholder+"/send?key="+placeholder, "token="+placeholder, form, "Authorization: Bearer "+placeholder),
		"basic":     post("/", "", "Authorization: "+basic("git:"+placeholder)),
		"as a user": post("/", "", "Authorization: "+basic(placeholder+":x-oauth-basic")),
		"parameter": post("/", "", `Authorization: Token token="`+placeholder+`"`),
	} {
		if got.StatusCode != 200 {
			t.Errorf("%s: got %d %s", name, got.StatusCode, got.body)
		}
	}
}

func TestASecretGoesOnlyToItsHostAndPortOverTLS(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		w := newWorld(t, `secrets: {KEY: {hosts: [api.test, "api.test:8080"]}}`)
		arrivals := map[string]<-chan arrival{
			"https://api.test": w.record("api.test:443", h1), "https://api.test:8443": w.record("api.test:8443", h1),
			"https://other.test": w.record("other.test:443", h1),
			"http://api.test":    w.record("api.test:80"), "http://api.test:8080": w.record("api.test:8080"),
		}
		check := func(gettingTheKey ...string) {
			for origin, from := range arrivals {
				w.get(d, origin, "X-Api-Key: "+placeholder)
				want := map[bool]string{true: realKey, false: placeholder}[slices.Contains(gettingTheKey, origin)]
				if got := receive(t, origin, from).Header.Get("X-Api-Key"); got != want {
					t.Errorf("%s got %q, want %q", origin, got, want)
				}
			}
		}
		check("https://api.test")
		// Relayed, they could not have been given it. This rule has them intercepted.
		w.apply(bound + "egress: {rules: [{deny: [api.test, other.test], methods: [DELETE]}]}")
		check("https://api.test")
		w.apply(`secrets: {KEY: {hosts: [api.test], plaintext: true}}`)
		check("https://api.test", "http://api.test")
	})
}

func TestARequestCannotBorrowAnotherHostsConnection(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound+"egress: {rules: [{deny: [other.test], methods: [DELETE]}]}")
		atAPI, atOther := w.record("api.test:443", origin), w.record("other.test:443", origin)
		for connection, named := range map[string]string{"api.test": "other.test", "other.test": "api.test"} {
			req := request("GET", "https://"+connection+"/", "", "X-Api-Key: "+placeholder)
			req.Host = named
			w.wantRefusal(w.do(w.client(d, client), req), 421, refusal.Misdirected, connection, named)
		}
		w.wantRefusal(w.send(w.connectTLS(d, "api.test:443"), "GET https://other.test/ HTTP/1.1\r\nHost: api.test\r\n\r\n"), 421, refusal.Misdirected)
		if len(atAPI)+len(atOther) > 0 {
			t.Error("a request arrived")
		}
	})
}

func TestAChangedSecretTakesEffectOnAnOpenConnection(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, version, origin string) {
		w := newWorld(t, bound)
		arrivals, client := w.record("api.test:443", origin), w.client(d, version)
		for i, value := range []string{realKey, secondKey} {
			w.values["KEY"] = value
			w.apply(bound)
			req, reused := tracingReuse(request("GET", "https://api.test/", "", "X-Api-Key: "+placeholder))
			w.do(client, req)
			if got := receive(t, "the request", arrivals).Header.Get("X-Api-Key"); got != value || *reused != (i > 0) {
				t.Errorf("got %q (connection reused: %v), want %q", got, *reused, value)
			}
		}
	})
}

func TestAMissingSecretIsRefusedByName(t *testing.T) {
	w := newWorld(t, "")
	delete(w.values, "KEY")
	w.apply(bound)
	w.serve("api.test:443", say("public"), h1)
	w.wantRefusal(w.get(transparent, "https://api.test/", "X-Api-Key: "+placeholder), 403, refusal.SecretMissing, "KEY")
	if got := w.get(transparent, "https://api.test/"); got.body != "public" {
		t.Errorf("an anonymous request got %q", got.body)
	}
}

func TestPlaceholdersInOneRequestHaveALimit(t *testing.T) {
	w := newWorld(t, "secrets: {KEY: {hosts: [api.test], form: [token]}}")
	arrivals := w.record("api.test:443", h1)
	post := func(count int) reply {
		body := strings.Repeat("token="+placeholder+"&", count)
		return w.do(w.client(transparent, h1), request("POST", "https://api.test/", body, "Content-Type: application/x-www-form-urlencoded"))
	}
	w.wantRefusal(post(65), 400, refusal.BadRequest, "64 placeholders")
	if len(arrivals) > 0 {
		t.Fatal("the request arrived")
	}
	post(64)
	if got := strings.Count(receive(t, "the request", arrivals).Body, url.QueryEscape(realKey)); got != 64 {
		t.Errorf("%d of 64 were swapped", got)
	}
}

func TestASecretThatLeftIsLoggedThoughNoAnswerCame(t *testing.T) {
	eachLeg(t, func(t *testing.T, d door, client, origin string) {
		w := newWorld(t, bound)
		denying := w.setup(bound + "egress: {rules: [{deny: [api.test], paths: [/slow]}]}")
		w.serve("api.test:443", func(_ http.ResponseWriter, r *http.Request) {
			_ = w.gateway.Apply(denying)
			<-r.Context().Done()
		}, origin)
		got := w.do(w.client(d, client), request("GET", "https://api.test/slow", "", "X-Api-Key: "+placeholder))
		w.wantRefusal(got, 403, refusal.RequestNotAllowed)
		if e := w.eventWith(refusal.RequestNotAllowed); !slices.Equal(e.Secrets, []string{"KEY"}) {
			t.Errorf("logged %+v", e)
		}
	})
}
