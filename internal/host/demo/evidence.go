package demo

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/standin"
)

// logDelay bounds the wait for the log's lines, each written when its connection has ended.
const logDelay = 10 * time.Second

// evidence is what happened, before any of it is judged.
type evidence struct {
	key string
	// noEngine is why the demo ran through the proxy, or nil if it ran in containers.
	noEngine error
	// environment is the agent's, as `env` prints it.
	environment           string
	api, relayed, refused attempt
	// bypass is made only in containers.
	bypass   attempt
	arrivals []standin.Record
	log      string
}

// attempt is a request as its client saw it.
type attempt struct {
	command string
	status  int
	body    string
	// issuer is the common name of the authority behind the certificate, which the client verified.
	issuer string
	// failure is the client's error, and unreachable says that it made no connection.
	failure     string
	unreachable bool
}

// event is the part of a line of the gateway's log that the demo shows.
type event struct {
	Msg, Kind, Decision, Host, Code string
	Status                          int
	Secrets, Masked                 []string
}

// trafficTo returns the log's event for a connection or request to host.
func trafficTo(host, log string) (event, bool) {
	events := decodeLines[event](log)
	i := slices.IndexFunc(events, func(e event) bool { return e.Msg == "egress" && e.Host == host && e.Kind != "dns" })
	if i < 0 {
		return event{}, false
	}
	return events[i], true
}

// stage is where the agent's part is played.
type stage interface {
	// get sends the placeholder to host. An error is the stage's, not the request's.
	get(ctx context.Context, host string) (attempt, error)
	// log returns all that the gateway has logged so far.
	log(ctx context.Context) (string, error)
}

// play makes the requests that both stages share, side by side with a stage's own
// tasks, and then collects the gateway's and the stand-in's records of them all.
func (e *evidence) play(ctx context.Context, on stage, internet *standIn, tasks ...func() error) error {
	var group errgroup.Group
	for _, task := range tasks {
		group.Go(task)
	}
	for host, result := range map[string]*attempt{apiHost: &e.api, relayedHost: &e.relayed, refusedHost: &e.refused} {
		group.Go(func() (err error) {
			*result, err = on.get(ctx, host)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	err := poll(ctx, logDelay, func() (done bool, err error) {
		e.log, err = on.log(ctx)
		return !slices.ContainsFunc([]string{apiHost, relayedHost, refusedHost}, func(host string) bool {
			_, logged := trafficTo(host, e.log)
			return !logged
		}), err
	})
	if err != nil && !errors.Is(err, context.DeadlineExceeded) { // a missing line is for the judge
		return err
	}
	e.arrivals, err = internet.finish(ctx)
	return err
}
