package contract

import "testing"

func TestOnlyAnOldEngineIsWarnedOf(t *testing.T) {
	for version, old := range map[string]bool{"20.10.24+dfsg1": true, "29.6.9": true, "dev": true, "29.7.0": false, "29.10.1": false, "30.0.0-rc.1": false} {
		if warning := OldEngineWarning("Docker version " + version + ", build 5d6db84"); (warning != "") != old {
			t.Errorf("%s: got %q", version, warning)
		}
	}
}
