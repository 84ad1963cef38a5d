package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/record"
	"github.com/postern-sandbox/postern/internal/termtext"
)

func (a *app) logsCommand() *cobra.Command {
	var (
		query  record.Query
		filter record.Filter
		since  string
		asJSON bool
	)
	command := &cobra.Command{
		Use:   "logs",
		Short: "Show what the sandbox has talked to, and what was refused",
		Long: `Print the gateway's record, which lasts until "postern down --volumes". A connection
or request appears when it ends. A filter may be repeated, and all filters must match.`,
		Example: `  postern logs -f --decision deny
  postern logs --since 1h --host '*.github.com' --kind http
  postern logs --secret GITHUB_TOKEN --json`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) (err error) {
			query.After, err = parseSince(since, time.Now())
			err = errors.Join(err, oneOf("--decision", filter.Decisions, "allow", "deny", "ask"), oneOf("--kind", filter.Kinds, "dns", "tcp", "tls", "http", "docker"))
			if err != nil {
				return usageError{err}
			}
			for i, host := range filter.Hosts {
				filter.Hosts[i] = strings.TrimSuffix(strings.ToLower(host), ".")
			}
			err = a.logs(ctx, query, filter, asJSON)
			if query.Follow && ctx.Err() != nil {
				return nil
			}
			return err
		}),
	}
	flags := command.Flags()
	flags.BoolVarP(&query.Follow, "follow", "f", false, "go on with new events, across restarts, until Ctrl-C")
	flags.StringVar(&since, "since", "", "start at `TIME`: an age such as 10m or 2d, a date, or RFC 3339")
	flags.StringSliceVar(&filter.Decisions, "decision", nil, "show only allow, deny or ask")
	flags.StringSliceVar(&filter.Hosts, "host", nil, "show only this `HOST`, in which * is any text")
	flags.StringSliceVar(&filter.Kinds, "kind", nil, "show only dns, tcp, tls, http or docker")
	flags.StringSliceVar(&filter.Secrets, "secret", nil, "show only what sent, or got back, the secret `NAME`")
	jsonFlag(command, &asJSON)
	return a.stateFlag(command)
}

func oneOf(flag string, given []string, choices ...string) error {
	for _, value := range given {
		if !slices.Contains(choices, value) {
			return fmt.Errorf("%s %q: expected one of %s", flag, value, strings.Join(choices, ", "))
		}
	}
	return nil
}

func parseSince(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if age, err := time.ParseDuration(text); err == nil && age >= 0 {
		return now.Add(-age), nil
	}
	if days, isDays := strings.CutSuffix(text, "d"); isDays {
		if hours, err := time.ParseDuration(days + "h"); err == nil && hours >= 0 && hours < 100_000*time.Hour {
			return now.Add(-24 * hours), nil
		}
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if at, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return at, nil
		}
	}
	return time.Time{}, fmt.Errorf("--since %q: expected an age such as 10m, or a time such as 2026-03-02 10:15", text)
}

// colours reports whether standard output takes them.
func (a *app) colours() bool {
	return sandbox.IsTerminal(a.stdout) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}

func (a *app) logs(ctx context.Context, query record.Query, filter record.Filter, asJSON bool) error {
	source, err := a.openRecord(ctx)
	if err != nil {
		return err
	}
	colours := a.colours()
	return source.Lines(ctx, query, func(raw []byte) (err error) {
		var line record.Line
		_ = json.Unmarshal(raw, &line) // a message's own fields may have other types
		if !filter.Selects(line) {
			return nil
		}
		if asJSON {
			_, err = fmt.Fprintln(a.stdout, termtext.Escape(strings.TrimSpace(string(raw))))
		} else {
			_, err = fmt.Fprintln(a.stdout, line.Format(colours))
		}
		return err
	})
}
