package pipeline_test

import (
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// Many of these tests wait out one of the gateway's timeouts.
func TestMain(m *testing.M) {
	need.Parallel()
	m.Run()
}
