// Package cli is the postern command line. Each command has a file of its own,
// and a line in newRoot.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/internal/config"
)

// The exit statuses, besides 0 and those of the commands that run and exec start.
const (
	statusFailed = 1
	statusUsage  = 2
)

// app is what the commands share.
type app struct {
	// source holds what the images are built from.
	source         fs.FS
	stdin          io.Reader
	stdout, stderr io.Writer

	configPath  string
	task        taskFlag
	sandboxName string
	yes         bool
	proxyState  string
}

// Main runs the command line and returns its exit status. Images are built from source.
func Main(args []string, source fs.FS) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second Ctrl-C does not wait for the tidying up
	a := &app{source: source, stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	return a.main(ctx, args)
}

func (a *app) newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "postern",
		Short: "Run a coding agent in a sandbox that holds no secret",
		Long: `Postern runs an AI coding agent in a container that holds no secret and has one
way out: a gateway that holds the real credentials, decides every connection,
and records it.

Exit status: 0 done, 1 failed or refused, 2 bad usage or configuration.`,
		Example: `  postern init
  postern secret set ANTHROPIC_API_KEY
  postern run
  postern diff
  postern apply`,
		Version:       readBuild().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	flags := root.PersistentFlags()
	flags.StringVarP(&a.configPath, "config", "c", "", "read the configuration from `FILE` (default: the nearest postern.yaml, here or above)")
	flags.BoolVar(&a.yes, "yes", false, "answer yes to every question")
	cobra.CheckErr(root.MarkPersistentFlagFilename("config", "yaml", "yml"))
	root.CompletionOptions.SetDefaultShellCompDirective(cobra.ShellCompDirectiveNoFileComp)

	addGroup(root, "Set up:", a.demoCommand(), a.initCommand(), a.secretCommand(), a.pluginsCommand())
	addGroup(root, "Set up:", a.addressing(a.loginCommand())...)
	addGroup(root, "Use a sandbox:", a.addressing(a.upCommand(), a.runCommand(), a.execCommand(), a.statusCommand(), a.downCommand())...)
	addGroup(root, "Use a sandbox:", a.lsCommand(), a.pruneCommand())
	addGroup(root, "The agent's work:", a.addressing(a.workCommands()...)...)
	addGroup(root, "Policy:", a.checkCommand())
	addGroup(root, "Policy:", a.addressing(a.allowCommand(), a.denyCommand(), a.reloadCommand(), a.learnCommand())...)
	addGroup(root, "Watch and decide:", a.addressing(a.logsCommand(), a.uiCommand(), a.pendingCommand(), a.pauseCommand(), a.resumeCommand(), a.metricsCommand())...)
	addGroup(root, "Verify:", a.addressing(a.auditCommand(), a.doctorCommand())...)
	addGroup(root, "Other ways to run:", a.renderCommand(), a.buildCommand(), a.proxyCommand())
	root.AddCommand(a.schemaCommand(), a.versionCommand())
	return root
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	if !root.ContainsGroup(title) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
	}
	for _, command := range commands {
		command.GroupID = title
		root.AddCommand(command)
	}
}

func (a *app) main(ctx context.Context, args []string) int {
	root := a.newRoot()
	root.SetArgs(append([]string{}, args...)) // for nil, cobra would take os.Args
	command, err := root.ExecuteContextC(ctx)

	var status exitStatus
	switch {
	case err == nil:
		return 0
	case errors.As(err, &status):
		return int(status)
	case ctx.Err() != nil:
		a.say("postern: interrupted")
		return statusFailed
	case errors.As(err, new(*config.Error)):
		a.say("postern: %v", err)
		return statusUsage
	case errors.As(err, new(failure)) && !errors.As(err, new(usageError)):
		a.say("postern: %v", err)
		return statusFailed
	}
	a.say("postern: %v\nSee `%s --help`.", err, command.CommandPath())
	return statusUsage
}

// exitStatus ends a command that has said all there is to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// usageError is a mistake on the command line that a command finds for itself.
type usageError struct{ error }

// failure is an error of a command's own. All that come from cobra are bad usage.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// action makes a command's RunE.
func action(run func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		if err := run(command.Context(), args); err != nil {
			return failure{err}
		}
		return nil
	}
}
