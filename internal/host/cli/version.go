package cli

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

func (a *app) versionCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:     "version",
		Short:   "Print what this binary was built from",
		Example: "  postern version --json",
		Args:    cobra.NoArgs,
		RunE:    action(func(context.Context, []string) error { return a.report(readBuild(), asJSON) }),
	}
	jsonFlag(command, &asJSON)
	return command
}

// buildInfo is what the Go toolchain recorded in the binary.
type buildInfo struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func readBuild() buildInfo {
	build := buildInfo{Version: "(devel)", Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		build.Version = cmp.Or(info.Main.Version, build.Version)
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				build.Commit = setting.Value
			}
		}
	}
	return build
}

func (b buildInfo) String() string {
	return fmt.Sprintf("postern %s %s %s", b.Version, b.Go, b.Platform)
}
