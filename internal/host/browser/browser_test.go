package browser

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
)

func TestOnlyThisLoginsAnswerEndsTheWait(t *testing.T) {
	for _, pasted := range []string{"", "\n \"/callback?state=s&code=c\"\r\n"} {
		callback, err := Listen(t.Context(), 0)
		if err != nil {
			t.Fatal(err)
		}
		if pasted == "" {
			go func() {
				for _, query := range []string{"", "?state=other&code=planted", "?state=s&code=c"} {
					if resp, err := http.Get(callback.URL() + query); err == nil {
						_, _ = io.Copy(io.Discard, resp.Body)
					}
				}
			}()
		}
		got := callback.Await(t.Context(), "https://auth.test/?state=s", strings.NewReader(pasted), errors.New)
		callback.Close()
		if got.Error() != "/callback?state=s&code=c" {
			t.Errorf("it finished with %v", got)
		}
	}
}

func TestPrintable(t *testing.T) {
	if got := Printable("https://a.test/?a=\x1b[2J \u009b"); got != "https://a.test/?a=%1B[2J%20%C2%9B" {
		t.Error(got)
	}
}
