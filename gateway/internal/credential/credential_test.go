package credential

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

func swapFor(t *testing.T, binding gatewayconf.Binding, secure bool) *Swap {
	binding.Placeholder = "fake"
	return NewStore(map[string]gatewayconf.Secret{"KEY": {Binding: binding}}, map[string]string{"KEY": "re/al"}, nil).For(t.Context(), "agent", []string{"KEY"}, secure)
}

func TestASecretGoesOnlyToItsPlaces(t *testing.T) {
	binding := gatewayconf.Binding{Headers: []string{"X-Key"}, Query: []string{"key"}, Path: []string{"/bot{secret}/"}}
	for _, secure := range []bool{true, false} {
		req := &wire.Request{Target: "/botfake/fake?key=fake&other=fake"}
		req.Header = wire.Header{{Name: "x-key", Value: "Bearer fake, fakery"}, {Name: "X-Other", Value: "fake"}}
		want, wantUsed := fmt.Sprint(req.Target, req.Header), 0
		if secure {
			want, wantUsed = "/botre%2Fal/fake?key=re%2Fal&other=fake[{x-key Bearer re/al, fakery} {X-Other fake}]", 1
		}
		swap := swapFor(t, binding, secure)
		if r := swap.Apply(req, nil); r != nil || fmt.Sprint(req.Target, req.Header) != want || len(swap.Used) != wantUsed {
			t.Errorf("with TLS %v: got %s %v, %v, used %v", secure, req.Target, req.Header, r, swap.Used)
		}
	}
}

// A secret that is put inside an uploaded file could be downloaded again.
func TestAFieldThatAServerWouldReadAsPartOfAFileGetsNoSecret(t *testing.T) {
	const file = "--b\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f\"\r\n\r\ntext"
	const field = "Content-Disposition: form-data; name=\"token\"\r\n\r\nfake\r\n--b--\r\n"
	syntax, _ := form.SyntaxOf("multipart/form-data; boundary=b")
	for between, want := range map[string]bool{"\r\n--b\r\n": true, "--b\r\n": false, "\n--b\r\n": false, "\r\n--bX: y\r\n": false} {
		fields := &Form{Syntax: syntax, Data: []byte(file + between + field), Whole: true}
		r := swapFor(t, gatewayconf.Binding{Form: []string{"token"}}, true).Apply(&wire.Request{Target: "/"}, fields)
		if r != nil || bytes.Contains(fields.Data, []byte("re/al")) != want {
			t.Errorf("after %q: got %q, %v", between, fields.Data, r)
		}
	}
}

func TestAnExclusiveSecretAdmitsNoOtherCredential(t *testing.T) {
	basic := func(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }
	for value, own := range map[string]bool{
		"Bearer fake": true, `Token token="fake"`: true, basic("me:fake"): true, basic("fake:x"): true,
		"Bearer theirs": false, "Bearer fake theirs": false, basic("fake:theirs"): false,
	} {
		req := &wire.Request{Target: "/", Content: wire.Content{Header: wire.Header{{Name: "Authorization", Value: value}}}}
		if r := swapFor(t, gatewayconf.Binding{Headers: []string{"Authorization"}, Exclusive: true}, true).Apply(req, nil); (r == nil) != own {
			t.Errorf("%s: got %v", value, r)
		}
	}
}
