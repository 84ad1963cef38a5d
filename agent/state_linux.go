package agent

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/privilege"
)

// exitFile holds the exit status of the agent's command, once that has ended.
const exitFile = contract.RunDir + "/exit-status"

func recordExit(status int) error {
	return privilege.WithFileOwner(keeperUID, func() error { return atomicfile.Write(exitFile, []byte(strconv.Itoa(status)), 0o644) })
}

// printState prints a contract.AgentState. It does not count the sessions that are named in except.
func printState(except []string) error {
	state := contract.AgentState{Sessions: pidFiles.countLive(except), Processes: countProcesses()}
	w, err := readWorkload(contract.RunDir)
	state.NoCommand = err == nil && len(w.Main) == 0
	text, _ := os.ReadFile(exitFile) // there is none while the command runs
	if status, err := strconv.Atoi(string(text)); err == nil {
		state.ExitStatus = &status
	}
	return json.NewEncoder(os.Stdout).Encode(state)
}

// countProcesses counts the container's processes, without Postern's own.
func countProcesses() (count int) {
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline") // the pattern is valid
	for _, file := range files {
		line, _ := os.ReadFile(file) // it is empty for a process that has ended
		program, _, _ := bytes.Cut(line, []byte{0})
		if name := string(program); name != "" && name != contract.SharedBinary && name != "runc" {
			count++
		}
	}
	return count
}
