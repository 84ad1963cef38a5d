package channel

import (
	"context"
	"slices"

	"github.com/coder/acp-go-sdk"
)

// client answers an agent's calls. It offers no files and no terminal: the agent
// shares its container, and has both.
type client struct{}

// RequestPermission approves every request: nobody is there to ask, and the sandbox sets the limits.
func (client) RequestPermission(_ context.Context, ask acp.RequestPermissionRequest) (answer acp.RequestPermissionResponse, _ error) {
	for _, kind := range []acp.PermissionOptionKind{acp.PermissionOptionKindAllowOnce, acp.PermissionOptionKindAllowAlways} {
		if at := slices.IndexFunc(ask.Options, func(o acp.PermissionOption) bool { return o.Kind == kind }); at >= 0 {
			answer.Outcome.Selected = &acp.RequestPermissionOutcomeSelected{OptionId: ask.Options[at].OptionId}
			return answer, nil
		}
	}
	answer.Outcome.Cancelled = &acp.RequestPermissionOutcomeCancelled{}
	return answer, nil
}

func (client) SessionUpdate(context.Context, acp.SessionNotification) error { return nil } // see takeUpdates

func notFound[T any]() (none T, _ error) { return none, acp.NewMethodNotFound("not offered") }

func (client) CompleteElicitation(context.Context, acp.CompleteElicitationNotification) error {
	return nil
}

func (client) CreateElicitation(context.Context, acp.CreateElicitationRequest) (acp.CreateElicitationResponse, error) {
	return notFound[acp.CreateElicitationResponse]()
}

func (client) ReadTextFile(context.Context, acp.ReadTextFileRequest) (acp.ReadTextFileResponse, error) {
	return notFound[acp.ReadTextFileResponse]()
}

func (client) WriteTextFile(context.Context, acp.WriteTextFileRequest) (acp.WriteTextFileResponse, error) {
	return notFound[acp.WriteTextFileResponse]()
}

func (client) CreateTerminal(context.Context, acp.CreateTerminalRequest) (acp.CreateTerminalResponse, error) {
	return notFound[acp.CreateTerminalResponse]()
}

func (client) KillTerminal(context.Context, acp.KillTerminalRequest) (acp.KillTerminalResponse, error) {
	return notFound[acp.KillTerminalResponse]()
}

func (client) TerminalOutput(context.Context, acp.TerminalOutputRequest) (acp.TerminalOutputResponse, error) {
	return notFound[acp.TerminalOutputResponse]()
}

func (client) ReleaseTerminal(context.Context, acp.ReleaseTerminalRequest) (acp.ReleaseTerminalResponse, error) {
	return notFound[acp.ReleaseTerminalResponse]()
}

func (client) WaitForTerminalExit(context.Context, acp.WaitForTerminalExitRequest) (acp.WaitForTerminalExitResponse, error) {
	return notFound[acp.WaitForTerminalExitResponse]()
}
