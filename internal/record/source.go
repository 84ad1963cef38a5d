package record

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// Query selects lines.
type Query struct {
	// From is the Position of the last line that the reader has, or "".
	From string `json:"from,omitempty"`
	// After leaves out the lines dated up to that time.
	After time.Time `json:"after"`
	// Follow goes on with new lines until the context ends.
	Follow bool `json:"follow"`
}

// Source writes the lines that a query selects, each whole, valid JSON and with its position.
type Source func(context.Context, Query, io.Writer) error

// Lines calls each for every line of source, until each fails. A request with a secret
// appears once: when it ends, or as refusal.Unfinished if the record does not have its end.
func (source Source) Lines(ctx context.Context, query Query, each func(line []byte) error) error {
	open := map[string]Line{} // by Use
	giveUp := func(reason string) error {
		for _, line := range slices.SortedFunc(maps.Values(open), func(a, b Line) int { return a.Time.Compare(b.Time) }) {
			line.Msg, line.Code, line.Reason, line.Position = MsgEvent, refusal.Unfinished, reason, ""
			raw, _ := json.Marshal(line) // it has been decoded from JSON
			if err := each(append(raw, '\n')); err != nil {
				return err
			}
		}
		clear(open)
		return nil
	}
	err := source.rawLines(ctx, query, func(raw []byte) error {
		if isStart(raw) {
			if err := giveUp("the gateway stopped before the request ended"); err != nil {
				return err
			}
		} else if hasUse(raw) {
			line := ParseLine(raw)
			if line.Msg == MsgSending {
				open[line.Use] = line
				return nil
			}
			delete(open, line.Use)
		}
		return each(raw)
	})
	if err != nil {
		return err
	}
	return giveUp("the request is still under way, or the gateway stopped before it ended")
}

func (source Source) rawLines(ctx context.Context, query Query, each func(line []byte) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	from, to := io.Pipe()
	defer func() { _ = from.Close() }()
	go func() { to.CloseWithError(source(ctx, query, to)) }()
	for lines := bufio.NewReaderSize(from, 64<<10); ; {
		line, err := lines.ReadBytes('\n')
		if err == nil {
			err = each(line)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// Resuming returns a Source that follows source across the gateway's restarts. Only a
// failure of the first reading, which does not follow, ends it.
func (source Source) Resuming() Source {
	return func(ctx context.Context, query Query, to io.Writer) error {
		var last []byte
		var failed error
		copyLine := func(line []byte) error {
			last = line
			_, failed = to.Write(line)
			return failed
		}
		if err := source.rawLines(ctx, Query{From: query.From, After: query.After}, copyLine); err != nil || !query.Follow {
			return err
		}
		for {
			query.From = cmp.Or(ParseLine(last).Position, query.From)
			_ = source.rawLines(ctx, query, copyLine) // it is tried again
			if failed != nil {
				return failed
			}
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(time.Second):
			}
		}
	}
}
