package agent

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/agent/internal/rootfs"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
)

const workloadName = "workload.json"

// workload is what the init tells `enter`. Its file exists once all else is ready.
type workload struct {
	User contract.User `json:"user"`
	Name string        `json:"name"`
	// Main is the image's entrypoint and the agent's command. It may be empty.
	Main []string `json:"main"`
}

func (w workload) write(runDir string) error {
	data, err := json.Marshal(w)
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(runDir, workloadName), data, 0o644)
}

func readWorkload(runDir string) (workload, error) {
	var w workload
	data, err := os.ReadFile(filepath.Join(runDir, workloadName))
	if errors.Is(err, fs.ErrNotExist) {
		return w, errors.New("the sandbox is not ready: its init has not reached the gateway yet; see the logs of both containers")
	}
	if err == nil {
		err = json.Unmarshal(data, &w)
	}
	return w, err
}

// mainCommand follows Docker: a command replaces the image's, after its entrypoint.
func mainCommand(image rootfs.Process, command []string) []string {
	if len(command) == 0 {
		command = image.Cmd
	}
	if slices.Equal(image.Entrypoint, []string{""}) { // how a Dockerfile clears it
		return command
	}
	return slices.Concat(image.Entrypoint, command)
}

// environ returns the container's environment as the workload gets it. Variables
// are removed by their whole name, since a placeholder's may start with POSTERN_.
func (w workload) environ(container []string) []string {
	removed := []string{contract.AgentSpecVar, contract.SubpathsVar, contract.GitNameVar, contract.GitEmailVar, "HOME", "USER", "LOGNAME"}
	env := slices.DeleteFunc(slices.Clone(container), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return slices.Contains(removed, name)
	})
	return append(env, "HOME="+contract.Home, "USER="+w.Name, "LOGNAME="+w.Name)
}

// shell returns the image's best shell. An image may have none.
func shell() string {
	if _, err := exec.LookPath("/bin/bash"); err == nil {
		return "/bin/bash"
	}
	return "/bin/sh"
}
