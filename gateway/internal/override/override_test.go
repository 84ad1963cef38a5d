package override

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

func TestTheFieldIsFoundHoweverTheBodyIsSplit(t *testing.T) {
	const asJSON, asParts = "application/vnd.api+json", "multipart/form-data; boundary=frontier"
	part := func(disposition, value string) string {
		return "--frontier\r\nContent-Disposition: form-data; " + disposition + "\r\n\r\n" + value + "\r\n"
	}
	filler := strings.Repeat("x", 3*maxPartHead)
	random := rand.New(rand.NewPCG(1, 1))
	for _, tc := range []struct{ contentType, body, want string }{
		{form.URLEncoded, "a=" + filler + "&_method=delete", "DELETE"},
		{form.URLEncoded, "%5f%4D%65%74%68%6f%64=%50UT;a=1&" + strings.Repeat("%20+", 20) + "_method=PATCH&b", "PUT PATCH"},
		{form.URLEncoded, "payment_method=card&a=b+_method=DELETE&" + filler + "_method=PUT", ""},
		{"", "_method=PUT", "PUT"},
		{"text/plain", "_method=PUT", ""},
		{asJSON, `{"a":"` + filler + `\\\"","b":{"c":[1,{}]}, "\u005fmethod" : "pa\u0074ch"}`, "PATCH"},
		{asJSON, `{"a":"\"_method\":\"PUT\"","b":{"_method":"PUT"},"c":"_method","d":"PUT","_method":null,"e":"PUT"}`, ""},
		{asJSON, `["_method","PUT",{"_method":"PUT"}]`, ""},
		{asParts, part(`name="f"; filename="a"`, filler) + part(`name="_method"`, "PUT") + "--frontier--\r\n", "PUT"},
		{asParts, strings.ReplaceAll(part(`name=%5Fmethod`, "DELETE"), "\r", ""), "DELETE"},
		{asParts, part(`name="f"; filename="a"`, "name=\"_method\"\r\n\r\nPUT"+filler) + "--frontier--\r\n", ""},
	} {
		for _, most := range []int{1, 7, 300, 1 << 20} {
			scanner, got := NewScanner(wire.Header{{Name: "Content-Type", Value: tc.contentType}}), ""
			for rest := []byte(tc.body); scanner != nil && len(rest) > 0; {
				n := min(len(rest), 1+random.IntN(most))
				scanner.Scan(rest[:n], n == len(rest))
				rest, got = rest[n:], strings.Join(scanner.Methods(), " ")
			}
			if got != tc.want {
				t.Errorf("%q in pieces of up to %d: got %q, want %q", strings.ReplaceAll(tc.body, filler, "..."), most, got, tc.want)
			}
		}
	}
}

func TestAPartsHeadThatNeverEndsStandsForAnyMethod(t *testing.T) {
	scanner := NewScanner(wire.Header{{Name: "Content-Type", Value: "multipart/form-data; boundary=b"}})
	scanner.Scan([]byte("--b\r\nX: "+strings.Repeat("x", maxPartHead)), false)
	if !slices.Equal(scanner.Methods(), anyMethod) {
		t.Errorf("got %q", scanner.Methods())
	}
}
