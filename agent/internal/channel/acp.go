package channel

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/coder/acp-go-sdk"
)

// ACP is one long-lived agent that speaks the Agent Client Protocol, with a session for each conversation.
type ACP struct {
	conn   *acp.ClientSideConnection
	offers acp.AgentCapabilities
	dir    string
	// Exited is closed once the process has ended and its last answer has been delivered.
	Exited      chan struct{}
	outputEnded chan struct{}
	// replayed counts the updates that belong to no turn.
	replayed atomic.Int64

	mu sync.Mutex
	// sessions holds those that this process knows, each with the reply under way or nil.
	sessions map[acp.SessionId]*reply
}

// StartACP runs argv until ctx ends.
func StartACP(ctx context.Context, argv []string) (_ *ACP, err error) {
	a := &ACP{Exited: make(chan struct{}), outputEnded: make(chan struct{}), sessions: map[acp.SessionId]*reply{}}
	if a.dir, err = os.Getwd(); err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stderr, cmd.WaitDelay = os.Stderr, grace
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	// Unlike StdoutPipe, this makes Wait return only when all output has been read.
	output, stdout := io.Pipe()
	cmd.Stdout = stdout
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	rest, others := io.Pipe()
	a.conn = acp.NewClientSideConnection(client{}, input, rest)
	a.conn.SetLogger(slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})))
	go func() {
		err := a.takeUpdates(output, others)
		_ = output.Close()
		close(a.outputEnded)
		a.awaitTurns()
		others.CloseWithError(err)
	}()
	go func() {
		if err := cmd.Wait(); ctx.Err() == nil && err != nil {
			fmt.Fprintf(os.Stderr, "postern: %s: %v\n", argv[0], err)
		}
		_ = stdout.Close()
		<-a.conn.Done()
		close(a.Exited)
	}()
	go func() {
		<-a.conn.Done() // an agent whose output cannot be read is useless
		time.AfterFunc(grace, func() { _ = cmd.Process.Kill() })
	}()
	greeting, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	hello, err := a.conn.Initialize(greeting, acp.InitializeRequest{ProtocolVersion: acp.ProtocolVersionNumber})
	if err == nil && hello.ProtocolVersion != acp.ProtocolVersionNumber {
		err = fmt.Errorf("it speaks version %d", hello.ProtocolVersion)
	}
	if err != nil {
		return nil, fmt.Errorf("%s does not answer in the Agent Client Protocol (%w): give its flag for that, or use the protocol `command`", argv[0], err)
	}
	a.offers = hello.AgentCapabilities
	return a, nil
}

// awaitTurns gives Prompt time to take an answer that came just before the agent's exit.
// Once the connection is closed, the library may report that in place of the answer.
func (a *ACP) awaitTurns() {
	for deadline := time.Now().Add(grace); a.inTurn() && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
}

func (a *ACP) inTurn() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.ContainsFunc(slices.Collect(maps.Values(a.sessions)), func(said *reply) bool { return said != nil })
}

// Open implements Agent.
func (a *ACP) Open(ctx context.Context, conversation string) (string, error) {
	id := acp.SessionId(conversation)
	if _, known := a.replyOf(id); !known && !a.recall(ctx, id) {
		session, err := a.conn.NewSession(ctx, acp.NewSessionRequest{Cwd: a.dir, McpServers: []acp.McpServer{}})
		if err != nil {
			return "", a.explain(err)
		}
		id = session.SessionId
	}
	a.setReply(id, nil)
	return string(id), nil
}

// recall resumes a session of an earlier process. The history that the agent replays is discarded.
func (a *ACP) recall(ctx context.Context, id acp.SessionId) bool {
	var err error
	switch {
	case id != "" && a.offers.SessionCapabilities.Resume != nil:
		_, err = a.conn.ResumeSession(ctx, acp.ResumeSessionRequest{SessionId: id, Cwd: a.dir})
	case id != "" && a.offers.LoadSession:
		_, err = a.conn.LoadSession(ctx, acp.LoadSessionRequest{SessionId: id, Cwd: a.dir, McpServers: []acp.McpServer{}})
		// Gemini CLI answers first, and replays afterwards.
		for seen, waits := int64(-1), 0; err == nil && ctx.Err() == nil && seen != a.replayed.Load() && waits < 40; waits++ {
			seen = a.replayed.Load()
			time.Sleep(firstPause)
		}
	default:
		return false
	}
	return err == nil
}

// Prompt waits for a cancelled turn to end, so that its last output is not taken for the next turn's.
func (a *ACP) Prompt(ctx context.Context, conversation, text string) (string, error) {
	id, said := acp.SessionId(conversation), &reply{}
	a.setReply(id, said)
	defer a.setReply(id, nil)
	turn, cancel := lingering(ctx)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = a.conn.Cancel(turn, acp.CancelNotification{SessionId: id}) })()
	end, err := a.conn.Prompt(turn, acp.PromptRequest{SessionId: id, Prompt: []acp.ContentBlock{acp.TextBlock(text)}})
	if err == nil && end.StopReason != acp.StopReasonEndTurn {
		err = fmt.Errorf("its turn ended with %s", end.StopReason)
	}
	return said.String(), a.explain(err)
}

// explain returns ErrAgentGone if err came from the agent's exit. A broken pipe can show before the exit does.
func (a *ACP) explain(err error) error {
	if err == nil {
		return nil
	}
	select {
	case <-a.outputEnded:
		return ErrAgentGone
	case <-time.After(firstPause):
		return err
	}
}

func (a *ACP) replyOf(id acp.SessionId) (said *reply, known bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	said, known = a.sessions[id]
	return said, known
}

func (a *ACP) setReply(id acp.SessionId, said *reply) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sessions[id] = said
}

// maxLine is the library's bound on a message.
const maxLine = 10 << 20

// takeUpdates handles updates as it reads them, and leaves the other lines to the library.
// The library would queue them, and disconnect when 1,024 wait, as in the replay of a long session.
func (a *ACP) takeUpdates(output io.Reader, others io.Writer) error {
	lines := bufio.NewScanner(output)
	lines.Buffer(nil, maxLine)
	for lines.Scan() {
		var message struct {
			Method string
			Params json.RawMessage
		}
		var note acp.SessionNotification
		if json.Unmarshal(lines.Bytes(), &message) != nil || message.Method != acp.ClientMethodSessionUpdate {
			fmt.Fprintf(others, "%s\n", lines.Bytes())
		} else if json.Unmarshal(message.Params, &note) == nil {
			a.take(note)
		}
	}
	return lines.Err()
}

func (a *ACP) take(note acp.SessionNotification) {
	said, _ := a.replyOf(note.SessionId)
	switch chunk := note.Update.AgentMessageChunk; {
	case said == nil:
		a.replayed.Add(1)
	case chunk != nil && chunk.Content.Text != nil:
		fmt.Fprint(said, chunk.Content.Text.Text)
	case note.Update.ToolCall != nil:
		said.endParagraph()
	}
}
