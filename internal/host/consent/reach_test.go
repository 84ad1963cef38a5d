package consent

import (
	"fmt"
	"strings"
	"testing"
)

func TestAProvidersOptionAsksAndShowsOnlyWhatItChanges(t *testing.T) {
	enter(t)
	accept(t, "plugins: {anthropic: true}")
	got := fmt.Sprint(review(t, "plugins: {anthropic: {search: true}}").Changes)
	if !strings.Contains(got, "option: search") || strings.Contains(got, "fetch") {
		t.Errorf("the changes are %s", got)
	}
}
