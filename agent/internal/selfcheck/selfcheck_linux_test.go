package selfcheck

import (
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestAnAPIThatTakesPrivilegeFails(t *testing.T) {
	unchecked := httptest.NewServer(http.NotFoundHandler()) // as a daemon answers for an image that it lacks
	defer unchecked.Close()
	if faults := refusesPrivilege(unchecked.URL); len(faults) != 4 {
		t.Errorf("%q", faults)
	}
}
