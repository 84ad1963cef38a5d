package engine

import (
	"os/exec"
	"strings"
	"testing"
)

func TestRunLoggedReportsTheEndOfTheOutput(t *testing.T) {
	for name, script := range map[string]string{
		"many lines":    "echo first; seq 1000; echo last >&2; exit 3",
		"one long line": "printf first%0100000dlast 0; exit 3",
	} {
		t.Run(name, func(t *testing.T) {
			err := RunLogged(t.Context(), exec.Command("sh", "-c", script))
			if err == nil {
				t.Fatal("no error")
			}
			text := err.Error()
			if strings.Contains(text, "first") || !strings.HasSuffix(text, "last") || !strings.Contains(text, "status 3") {
				t.Errorf("error = %.300q", text)
			}
		})
	}
}
