package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/grant"
	"github.com/postern-sandbox/postern/internal/host/stack"
)

// openAccepted is openSandbox for a command that acts on the configuration's grants.
func (a *app) openAccepted(ctx context.Context, rebuild bool) (*stack.Sandbox, error) {
	cfg, err := a.loadConfig()
	if err != nil {
		return nil, err
	}
	files, err := a.accept(ctx, cfg, a.askAbout)
	if err != nil {
		return nil, err
	}
	sandbox, err := stack.Open(cfg, a.stderr)
	if err != nil {
		return nil, err
	}
	sandbox.Accepted, sandbox.Rebuild = files, rebuild
	return sandbox, nil
}

func rebuildFlag(command *cobra.Command, rebuild *bool) {
	command.Flags().BoolVar(rebuild, "build", false, "also rebuild images from folders that the agent can write")
}

// accept records cfg's grants as accepted, if they need no consent or get it. The
// caller must go on with this very cfg, and with the files that are returned.
func (a *app) accept(ctx context.Context, cfg *config.Config, ask func(context.Context, *grant.Review) error) (*grant.Files, error) {
	review, err := grant.Check(cfg)
	switch {
	case err != nil || !review.NeedsConsent():
	case a.yes:
		a.say("%sAccepted with --yes", review.Describe(widthOf(a.stderr)))
	default:
		err = ask(ctx, review)
	}
	if err != nil {
		return nil, err
	}
	return review.Files, review.Accept()
}

// askAbout shows the changes where it asks, and never reads a pipe, whose data is the agent's.
func (a *app) askAbout(ctx context.Context, review *grant.Review) error {
	asker := *a
	if in, out := stack.IsTerminal(a.stdin), stack.IsTerminal(a.stderr); !in || !out {
		tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
		if err == nil {
			defer func() { _ = tty.Close() }()
		}
		if err != nil || !in && !out {
			return a.refuse(review, "there is no terminal to ask on: read the list, and add --yes to accept it")
		}
		asker.stdin, asker.stderr = tty, tty
	}
	fmt.Fprint(asker.stderr, review.Describe(widthOf(asker.stderr)))
	return asker.confirm(ctx, review.Question())
}

func (a *app) refuse(review *grant.Review, why string) error {
	fmt.Fprint(a.stderr, review.Describe(widthOf(a.stderr)))
	return errors.New("these grants are not accepted, and " + why)
}

// widthOf returns the columns of a terminal, or 0.
func widthOf(stream io.Writer) int {
	if file, ok := stream.(*os.File); ok {
		if width, _, err := term.GetSize(int(file.Fd())); err == nil {
			return width
		}
	}
	return 0
}
