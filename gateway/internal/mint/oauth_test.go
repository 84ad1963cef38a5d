package mint

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// answering returns a project whose token endpoint always gives this answer, with status 200.
func answering(t *testing.T, answer string) *project {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, answer)
	}))
	t.Cleanup(server.Close)
	return &project{t: t, dir: t.TempDir(), server: server}
}

func TestAnOddLifetimeLosesNoRefreshToken(t *testing.T) {
	for written, want := range map[string]time.Duration{
		`3600`: time.Hour, `3600.0`: time.Hour, `"3599.5"`: time.Hour, `3.6e3`: time.Hour, `""`: 0, `"never"`: 0, `"NaN"`: 0, `false`: 0, `1e30`: 0,
	} {
		source := answering(t, `{"access_token":"access","refresh_token":"rotated","expires_in":`+written+`}`).gateway("first")
		token, refused := source.Value(t.Context())
		stored, err := source.current()
		check(t, err)
		if life := max(0, time.Until(stored.Expiry)).Round(time.Hour); token != "access" || stored.RefreshToken != "rotated" || life != want {
			t.Errorf("%s: got %q and %v, and stored %+v", written, token, refused, stored)
		}
	}
}

func TestEachNameForADeadRefreshTokenAsksForALogin(t *testing.T) {
	for _, code := range []string{"invalid_grant", "bad_refresh_token", "invalid_refresh_token"} {
		_, refused := answering(t, `{"ok":false,"error":"`+code+`"}`).gateway("first").Value(t.Context())
		if refused == nil || refused.Code != refusal.LoginRequired {
			t.Errorf("%s: got %+v", code, refused)
		}
	}
}
