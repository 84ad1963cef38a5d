package cli

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/configedit"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
	"github.com/postern-sandbox/postern/internal/host/ui"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// questionID is no valid target, which would be an odd spelling of an address.
var questionID = regexp.MustCompile(`^\d{6}$`)

// ruling adds to allow or deny what the two share.
func (a *app) ruling(command *cobra.Command, ruling *ui.Ruling) *cobra.Command {
	command.Flags().BoolVar(&ruling.Once, "once", false, "answer only for the traffic that waits now")
	command.Flags().BoolVar(&ruling.UntilRestart, "until-restart", false, "answer for that traffic and its like, until the gateway restarts")
	command.MarkFlagsMutuallyExclusive("once", "until-restart")
	command.RunE = action(func(ctx context.Context, args []string) error {
		if ruling.About = args; len(args) == 0 {
			return usageError{errors.New("expected a target, such as example.com or example.com:22, or an ID from `postern pending`")}
		}
		return a.rule(ctx, *ruling)
	})
	return a.stateFlag(command)
}

// rule carries out a ruling, from the command line or the page.
func (a *app) rule(ctx context.Context, ruling ui.Ruling) error {
	var ids []string
	var targets []pattern.Target
	for _, arg := range ruling.About {
		if questionID.MatchString(arg) {
			ids = append(ids, arg)
			continue
		}
		if err := pattern.CheckTarget(arg); err != nil {
			return usageError{err}
		}
		target, _ := pattern.ParseTarget(arg) // it has been checked
		targets = append(targets, target)
	}
	if ruling.Once || ruling.UntilRestart {
		return a.answer(ctx, ruling, ids, targets)
	}
	if len(ids) > 0 {
		if err := a.answer(ctx, ruling, ids, nil); err != nil || len(targets) == 0 {
			return err
		}
	}
	return a.editRules(ctx, func(raw []byte, file string) (*configedit.Result, error) {
		if ruling.Allow {
			return configedit.Allow(raw, file, targets, ruling.Private)
		}
		return configedit.Deny(raw, file, targets)
	})
}

// answer settles the questions that have one of the IDs, or are about one of the targets, in whichever tasks they wait.
func (a *app) answer(ctx context.Context, ruling ui.Ruling, ids []string, targets []pattern.Target) error {
	gateways, err := a.openEveryControl(ctx)
	if err != nil {
		return err
	}
	var pending []control.Question
	askedBy := map[control.Question]control.Client{}
	for _, gateway := range gateways {
		defer gateway.Close()
		state, err := gateway.State(ctx)
		if err != nil {
			return err
		}
		for _, q := range state.Pending {
			if slices.Contains(ids, q.ID) && slices.ContainsFunc(pending, func(other control.Question) bool { return other.ID == q.ID }) {
				return fmt.Errorf("two tasks have a question with the ID %s: name one with --task", q.ID)
			}
			pending, askedBy[q] = append(pending, q), gateway
		}
	}
	questions, err := choose(pending, ids, targets)
	for i, q := range questions {
		if !ruling.Once && !ruling.UntilRestart {
			if err := a.answerForGood(ctx, askedBy[q], q, ruling, i > 0); err != nil {
				return err
			}
			continue
		}
		if err := askedBy[q].Answer(ctx, control.Answer{ID: q.ID, Allow: ruling.Allow, UntilRestart: ruling.UntilRestart}); err != nil {
			return err
		}
		a.say("%s %s", map[bool]string{true: "Allowed", false: "Denied"}[ruling.Allow], termtext.Escape(q.String()))
	}
	return err
}

// answerForGood writes a rule. After an earlier one, the rule that asked may have moved.
func (a *app) answerForGood(ctx context.Context, gateway control.Client, q control.Question, ruling ui.Ruling, moved bool) error {
	if moved {
		state, err := gateway.State(ctx)
		if err != nil {
			return err
		}
		if at := slices.IndexFunc(state.Pending, func(now control.Question) bool { return now.ID == q.ID }); at >= 0 {
			q = state.Pending[at]
		}
	}
	err := a.editRules(ctx, func(raw []byte, file string) (*configedit.Result, error) {
		return configedit.Answer(raw, file, q.Subject, q.Rule, ruling.Allow, ruling.Private)
	})
	if err == nil { // the new rule releases the traffic, and a proxy's is answered for until it reloads
		_ = gateway.Answer(ctx, control.Answer{ID: q.ID, Allow: ruling.Allow, UntilRestart: a.proxyState != ""})
	}
	return err
}

func choose(pending []control.Question, ids []string, targets []pattern.Target) (chosen []control.Question, _ error) {
	matchers := map[string]func(control.Question) bool{}
	for _, id := range ids {
		matchers[id] = func(q control.Question) bool { return q.ID == id }
	}
	for _, target := range targets {
		matchers[target.String()] = func(q control.Question) bool {
			asked, err := pattern.ParseTarget(q.Target())
			return err == nil && target.CoversHosts(asked) && (target.Port == 0 || target.Port == q.Port)
		}
	}
	for name, matches := range matchers {
		if !slices.ContainsFunc(pending, matches) {
			return nil, control.NoQuestion(name)
		}
		for _, q := range pending {
			if matches(q) && !slices.Contains(chosen, q) {
				chosen = append(chosen, q)
			}
		}
	}
	return chosen, nil
}

// editRules edits the file, and gives the project's running tasks the new rules.
func (a *app) editRules(ctx context.Context, edit sandbox.RuleEdit) error {
	switch running, err := sandbox.EditRules(ctx, a.selector(), a.host(), edit); {
	case err != nil:
		return err
	case running:
		a.say("The running sandbox has the new rules")
	case a.proxyState != "":
		a.say("The proxy takes the new rules at its next SIGHUP")
	default:
		a.say("The sandbox is not running; the rules apply from the next `postern up`")
	}
	return nil
}
