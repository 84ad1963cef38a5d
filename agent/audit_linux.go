package agent

import (
	"bufio"
	"encoding/json"
	"errors"
	"os"

	"github.com/postern-sandbox/postern/agent/internal/selfcheck"
	"github.com/postern-sandbox/postern/internal/contract"
)

// expose prints what the workload can read under the given folders, and of its processes.
func expose(roots []string) error {
	out := bufio.NewWriterSize(os.Stdout, 256<<10)
	return errors.Join(selfcheck.Expose(out, roots), out.Flush())
}

// selfCheck prints a contract.SelfCheck. It takes the AgentSpec, which `enter` keeps from the workload's environment.
func selfCheck(args []string) error {
	if len(args) != 1 {
		return usage("self-check SPEC")
	}
	spec, err := contract.ParseAgentSpec(args[0])
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(selfcheck.Run(spec.Link, spec.Docker))
}
