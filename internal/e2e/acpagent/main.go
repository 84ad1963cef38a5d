// Acpagent is a small agent on the Agent Client Protocol. It answers "N: TEXT" to the Nth
// prompt of a session, and keeps its sessions in the home folder. Three prompts are special:
// "wait" lasts until it is cancelled, "die" exits the first time, and "long" streams 3,000 words.
package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/coder/acp-go-sdk"
)

type agent struct {
	acp.Agent // for the methods that the manager never calls
	conn      chan *acp.AgentSideConnection
}

func main() {
	a := agent{conn: make(chan *acp.AgentSideConnection, 1)}
	conn := acp.NewAgentSideConnection(a, os.Stdout, os.Stdin)
	a.conn <- conn
	<-conn.Done()
}

func history(id acp.SessionId) string { return filepath.Join(os.Getenv("HOME"), "session-"+string(id)) }

func (agent) Initialize(context.Context, acp.InitializeRequest) (acp.InitializeResponse, error) {
	return acp.InitializeResponse{ProtocolVersion: acp.ProtocolVersionNumber, AgentCapabilities: acp.AgentCapabilities{LoadSession: true}}, nil
}

func (agent) NewSession(context.Context, acp.NewSessionRequest) (acp.NewSessionResponse, error) {
	id := acp.SessionId(rand.Text())
	return acp.NewSessionResponse{SessionId: id}, os.WriteFile(history(id), nil, 0o600)
}

func (a agent) LoadSession(ctx context.Context, load acp.LoadSessionRequest) (acp.LoadSessionResponse, error) {
	past, err := os.ReadFile(history(load.SessionId))
	if err == nil {
		err = a.say(ctx, load.SessionId, string(past))
	}
	return acp.LoadSessionResponse{}, err
}

func (agent) Cancel(context.Context, acp.CancelNotification) error { return nil } // the library ends Prompt's context

func (a agent) client() *acp.AgentSideConnection {
	conn := <-a.conn
	a.conn <- conn
	return conn
}

func (a agent) say(ctx context.Context, id acp.SessionId, text string) error {
	for _, word := range strings.SplitAfter(text, " ") {
		if err := a.client().SessionUpdate(ctx, acp.SessionNotification{SessionId: id, Update: acp.UpdateAgentMessageText(word)}); err != nil {
			return err
		}
	}
	return nil
}

func (a agent) Prompt(ctx context.Context, prompt acp.PromptRequest) (acp.PromptResponse, error) {
	id, text := prompt.SessionId, prompt.Prompt[0].Text.Text
	switch text {
	case "wait":
		<-ctx.Done()
		return acp.PromptResponse{StopReason: acp.StopReasonCancelled}, nil
	case "die":
		if os.Mkdir(history("died"), 0o700) == nil {
			os.Exit(3)
		}
	case "long":
		text = strings.Repeat("🙂 ", 3000)
	}
	leave, err := a.client().RequestPermission(ctx, acp.RequestPermissionRequest{
		SessionId: id, ToolCall: acp.ToolCallUpdate{ToolCallId: "answer"},
		Options: []acp.PermissionOption{
			{OptionId: "no", Name: "No", Kind: acp.PermissionOptionKindRejectOnce}, {OptionId: "yes", Name: "Yes", Kind: acp.PermissionOptionKindAllowOnce},
		},
	})
	if err != nil || leave.Outcome.Selected == nil || leave.Outcome.Selected.OptionId != "yes" {
		return acp.PromptResponse{StopReason: acp.StopReasonRefusal}, err
	}
	past, err := os.ReadFile(history(id))
	if err == nil {
		err = os.WriteFile(history(id), append(past, text+"\n"...), 0o600)
	}
	if err == nil {
		err = a.say(ctx, id, fmt.Sprintf("%d: %s", strings.Count(string(past), "\n")+1, text))
	}
	return acp.PromptResponse{StopReason: acp.StopReasonEndTurn}, err
}
