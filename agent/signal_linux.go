package agent

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	// enterTimeout is how long a signal waits for the `enter` that it overtook.
	enterTimeout = 2 * time.Second
	lastSignal   = 64
)

// sendSignal signals what `enter --pid-file ID` started. Docker cannot do that
// for a `docker exec`.
func sendSignal(args []string) error {
	if len(args) != 2 {
		return usage("signal ID NUMBER")
	}
	number, err := strconv.Atoi(args[1])
	if err != nil || number < 0 || number > lastSignal {
		return usage("signal ID NUMBER")
	}
	var pid int
	err = retry(enterTimeout, func() (err error) {
		pid, err = pidFiles.find(args[0])
		return err
	})
	if err != nil || pid == 0 {
		return err
	}
	// As a terminal does, signal the whole job.
	if group, err := syscall.Getpgid(pid); err == nil && group == pid {
		pid = -pid
	}
	if err := syscall.Kill(pid, syscall.Signal(number)); err != nil && !errors.Is(err, syscall.ESRCH) {
		return fmt.Errorf("send signal %d: %w", number, err)
	}
	return nil
}

// pidDir is a folder with a file for each named process. A file holds the pid and
// the start time, which tells the process from a later one with that pid.
type pidDir string

const pidFiles pidDir = contract.RunDir + "/pids"

var validID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,127}$`)

func (d pidDir) path(id string) (string, error) {
	if !validID.MatchString(id) {
		return "", fmt.Errorf("the id %q must be at most 128 letters, digits, '_', '.' and '-'", id)
	}
	return filepath.Join(string(d), id), nil
}

// record names pid, and removes the files of processes that have ended.
func (d pidDir) record(id string, pid int) error {
	path, err := d.path(id)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(string(d), 0o755); err != nil {
		return err
	}
	entries, err := os.ReadDir(string(d))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if pid, err := d.find(entry.Name()); err == nil && pid == 0 {
			_ = os.Remove(filepath.Join(string(d), entry.Name())) // another `enter` may have been quicker
		}
	}
	return atomicfile.Write(path, fmt.Appendf(nil, "%d %s\n", pid, startTime(pid)), 0o644)
}

// countLive counts the named processes that have not ended, apart from those in except.
func (d pidDir) countLive(except []string) (count int) {
	entries, _ := os.ReadDir(string(d)) // there is no folder before the first
	for _, entry := range entries {
		if pid, _ := d.find(entry.Name()); pid != 0 && !slices.Contains(except, entry.Name()) {
			count++
		}
	}
	return count
}

// find returns the pid that id names, or 0 if that process has ended.
func (d pidDir) find(id string) (int, error) {
	path, err := d.path(id)
	if err != nil {
		return 0, err
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, fmt.Errorf("no command was started with the id %q", id)
	}
	if err != nil {
		return 0, err
	}
	var pid int
	var started string
	if _, err := fmt.Sscan(string(data), &pid, &started); err != nil {
		return 0, fmt.Errorf("read %s: %w", path, err)
	}
	if startTime(pid) != started {
		return 0, nil
	}
	return pid, nil
}

// startTime returns field 22 of /proc/PID/stat, or "" if there is no such process.
func startTime(pid int) string {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// Field 2 is the name, in parentheses, and may hold anything.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if err != nil || len(fields) < 20 {
		return ""
	}
	return string(fields[19])
}
