package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/postern-sandbox/postern/schemas"
)

func (a *app) schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "schema [postern|plugin]",
		Short: "Print the JSON Schema of postern.yaml or plugin.yaml",
		Long: `Print a JSON Schema, with which an editor completes and checks the file. Save it,
and name it in the file's first line:

  # yaml-language-server: $schema=postern.schema.json`,
		Example: `  postern schema > postern.schema.json
  postern schema plugin > plugin.schema.json`,
		ValidArgs: []string{"postern", "plugin"},
		Args:      cobra.MatchAll(cobra.MaximumNArgs(1), cobra.OnlyValidArgs),
		RunE: action(func(_ context.Context, args []string) error {
			text, err := schemas.Files.ReadFile(append(args, "postern")[0] + ".schema.json")
			if err == nil {
				_, err = a.stdout.Write(text)
			}
			return err
		}),
	}
}
