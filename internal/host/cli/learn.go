package cli

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/learn"
	"github.com/postern-sandbox/postern/internal/record"
)

func (a *app) learnCommand() *cobra.Command {
	var from string
	var asJSON bool
	command := &cobra.Command{
		Use:   "learn",
		Short: "Turn what the sandbox has used into rules",
		Long: `Read the gateway's log, and print the rules under which the same work passes with
"default: deny". It changes nothing: read them, paste them into postern.yaml below
any rules of your own, and run "postern reload".`,
		Example: `  postern learn
  postern learn --from proxy.log --json`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return a.learn(ctx, from, asJSON) }),
	}
	command.Flags().StringVar(&from, "from", "", "read a saved log, such as that of \"postern proxy\", from `FILE` (- for standard input)")
	cobra.CheckErr(command.MarkFlagFilename("from"))
	jsonFlag(command, &asJSON)
	return a.stateFlag(command)
}

func (a *app) learn(ctx context.Context, from string, asJSON bool) error {
	_, gateway, err := a.loadGateway(ctx)
	if err != nil {
		return err
	}
	read := func(log io.Reader, open ...control.Relayed) error {
		report, err := learn.FromLog(log, gateway, open...)
		if err != nil {
			return err
		}
		return a.report(report, asJSON)
	}
	switch from {
	case "":
		source, err := a.openRecord(ctx)
		if err != nil {
			return err
		}
		open := a.openConnections(ctx) // first, so that one which ends meanwhile is in the record
		log, into := io.Pipe()
		defer func() { _ = log.Close() }()
		go func() { into.CloseWithError(source(ctx, record.Query{}, into)) }()
		return read(log, open...)
	case "-":
		_, err := await(ctx, func() ([]byte, error) { return nil, read(a.stdin) })
		return err
	}
	file, err := os.Open(from)
	if err != nil {
		return usageError{err}
	}
	defer func() { _ = file.Close() }()
	return read(file)
}

// openConnections returns none for a gateway that does not run.
func (a *app) openConnections(ctx context.Context) []control.Relayed {
	gateway, err := a.openControl(ctx)
	if err != nil {
		return nil
	}
	defer gateway.Close()
	state, _ := gateway.State(ctx)
	return state.Relayed
}
