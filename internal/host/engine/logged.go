package engine

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// The bounds of the output that RunLogged reports.
const (
	tailLines = 25
	tailBytes = 8 << 10
)

// RunLogged runs a talkative command, such as a build, that was prepared with
// ctx. It shows nothing, but a failure is ctx's error or holds the end of the output.
func RunLogged(ctx context.Context, cmd *exec.Cmd) error {
	var output tail
	cmd.Stderr = &output
	if cmd.Stdout == nil {
		cmd.Stdout = &output
	}
	err := cmd.Run()
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	}
	lines := strings.Split(strings.TrimSpace(string(output)), "\n")
	lines = lines[max(0, len(lines)-tailLines):]
	return fmt.Errorf("%s: %w; its output ended with:\n  %s", filepath.Base(cmd.Path), err, strings.Join(lines, "\n  "))
}

// tail keeps the last tailBytes that were written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-tailBytes):]
	return len(p), nil
}
