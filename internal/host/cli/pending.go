package cli

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/termtext"
)

func (a *app) pendingCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "pending",
		Short: "List the traffic that waits for your approval",
		Long: `List what "egress.default: ask" and "ask" rules hold. Answer by its ID with
"postern allow" or "postern deny".`,
		Example: `  postern pending
  postern allow --once 482913`,
		Args: cobra.NoArgs,
		RunE: a.withControl(func(ctx context.Context, gateway control.Operator) error {
			state, err := gateway.State(ctx)
			if err != nil {
				return err
			}
			return a.report(pendingReport(state.Pending), asJSON)
		}),
	}
	jsonFlag(command, &asJSON)
	return a.stateFlag(command)
}

type pendingReport []control.Question

func (questions pendingReport) String() string {
	if len(questions) == 0 {
		return "Nothing waits for approval."
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tFOR\tWAITING\tFROM\tRULE\tWANTS")
	for _, q := range questions {
		wants := strings.TrimSuffix(q.Method+" "+q.Target()+q.Path+"?"+q.Query, "?") + " " + q.Content()
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%s\n", q.ID, max(0, time.Since(q.Since)).Round(time.Second), q.Waiting, q.Peer, q.Rule,
			termtext.Escape(strings.TrimSpace(wants)))
	}
	_ = table.Flush() // into memory
	return text.String() + "Answer with `postern allow ID` or `postern deny ID`: for good, or with --once or --until-restart."
}
