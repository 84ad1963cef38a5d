package agent

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"

	"github.com/postern-sandbox/postern/internal/contract"
)

// runSteps runs the value of contract.ImageStepsVar, and stops at the first failure.
func runSteps(text string, output *os.File) error {
	var steps []contract.Step
	if err := json.Unmarshal([]byte(cmp.Or(text, "[]")), &steps); err != nil {
		return fmt.Errorf("$%s: %w", contract.ImageStepsVar, err)
	}
	for i, step := range steps {
		argv := step.Run
		if len(argv) == 0 {
			argv = []string{"/bin/sh", "-euc", step.Script}
		}
		fmt.Fprintf(output, "Step %d of %d: %.200q\n", i+1, len(steps), argv)
		cmd := exec.Command(argv[0], argv[1:]...)
		cmd.Stdout, cmd.Stderr, cmd.Env = output, output, os.Environ()
		for _, name := range slices.Sorted(maps.Keys(step.Env)) {
			cmd.Env = append(cmd.Env, name+"="+step.Env[name])
		}
		if err := cmd.Run(); err != nil {
			return fmt.Errorf("build step %d of %d, %.200q, failed: %w; it comes from agent.steps or from a plugin", i+1, len(steps), argv, err)
		}
	}
	return nil
}
