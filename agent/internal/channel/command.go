package channel

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/google/uuid"
)

// Command is an agent that runs once for each message. It reads the message on standard
// input, and its output is the reply.
type Command []string

// Open names a new conversation with a UUID, which some agents require.
func (Command) Open(_ context.Context, conversation string) (string, error) {
	return cmp.Or(conversation, uuid.NewString()), nil
}

// Prompt implements Agent.
func (c Command) Prompt(ctx context.Context, conversation, text string) (string, error) {
	var output reply
	cmd := exec.CommandContext(ctx, c[0], c[1:]...)
	cmd.Env = append(cmd.Environ(), "POSTERN_CONVERSATION="+conversation)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(text), &output, os.Stderr
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, 2*time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	err := cmd.Run()
	if ctx.Err() != nil && cmd.Process != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // most often none is left
	}
	if errors.Is(err, exec.ErrWaitDelay) { // it has left a server running
		err = nil
	}
	return output.String(), err
}
