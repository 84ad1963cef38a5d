package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/postern-sandbox/postern/internal/host/consent"
	"github.com/postern-sandbox/postern/internal/host/sandbox"
)

// consent is the consent.Ask of the command line.
func (a *app) consent(ctx context.Context, review *consent.Review) error {
	if a.yes {
		a.say("%sAccepted with --yes", review.Describe(widthOf(a.stderr)))
		return nil
	}
	return a.askAbout(ctx, review)
}

// rebuildFlag accepts --build, which asks for what happens anyway.
func rebuildFlag(command *cobra.Command) {
	command.Flags().Bool("build", false, "has no effect: an image is rebuilt whenever its folder has changed")
}

// askAbout shows the changes where it asks, and never reads a pipe, whose data is the agent's.
func (a *app) askAbout(ctx context.Context, review *consent.Review) error {
	asker := *a
	if in, out := sandbox.IsTerminal(a.stdin), sandbox.IsTerminal(a.stderr); !in || !out {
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

func (a *app) refuse(review *consent.Review, why string) error {
	fmt.Fprint(a.stderr, review.Describe(widthOf(a.stderr)))
	return errors.New("these changes are not accepted, and " + why)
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
