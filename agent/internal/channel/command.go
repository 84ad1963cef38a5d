package channel

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// Command is an agent that runs once for each message. It reads that on standard
// input, and its output is the reply.
type Command []string

// Open names a new conversation with a UUID, which some agents ask for.
func (Command) Open(_ context.Context, conversation string) (string, error) {
	id := make([]byte, 16)
	_, err := rand.Read(id)
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return cmp.Or(conversation, fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])), err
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
