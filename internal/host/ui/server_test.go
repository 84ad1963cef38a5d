package ui

import (
	"context"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/record"
)

func TestOnlyThePageWithItsTokenCanRule(t *testing.T) {
	for _, c := range []struct {
		host, origin, token string
		want                int
	}{
		{"127.0.0.1:7", "http://127.0.0.1:7", "Bearer right", 200}, {"localhost:7", "", "Bearer right", 200},
		{"127.0.0.1:7", "", "Bearer righ", 401}, {"127.0.0.1:7", "", "", 401},
		{"rebound.test:7", "http://rebound.test:7", "Bearer right", 421},
		{"127.0.0.1:7", "http://127.0.0.1:3000", "Bearer right", 403}, {"127.0.0.1:7", "null", "Bearer right", 403},
	} {
		ruled := false
		s := &Server{Host: "127.0.0.1:7", Token: "right", Gateway: control.Client{}, Rule: func(context.Context, Ruling) error { ruled = true; return nil }}
		r, w := httptest.NewRequest(http.MethodPost, "http://"+c.host+"/api/rule", strings.NewReader("{}")), httptest.NewRecorder()
		r.Header = http.Header{"Origin": {c.origin}, "Authorization": {c.token}}
		s.Handler().ServeHTTP(w, r)
		if w.Code != c.want || ruled != (c.want == 200) || w.Header().Get("Content-Security-Policy") != contentPolicy {
			t.Errorf("%+v: got %d, ruled: %v", c, w.Code, ruled)
		}
	}
}

func TestThePageNamesNothingOutside(t *testing.T) {
	names, _ := fs.Glob(files, "page/*")
	for _, name := range names {
		text, _ := files.ReadFile(name)
		for _, address := range regexp.MustCompile(`https?://[^"]*`).FindAllString(string(text), -1) {
			if address != "http://www.w3.org/2000/svg" { // a namespace
				t.Errorf("%s names %s", name, address)
			}
		}
	}
}

func TestThePageKnowsEveryFieldOfAnEvent(t *testing.T) {
	script, _ := files.ReadFile("page/store.js")
	for field := range reflect.TypeFor[record.Event]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if name != "-" && !regexp.MustCompile(`@property \S+ \[?`+name+`\b`).Match(script) {
			t.Errorf("the type Event in store.js lacks %s", name)
		}
	}
}
