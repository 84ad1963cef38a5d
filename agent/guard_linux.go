package agent

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"

	"github.com/moby/sys/mountinfo"

	"github.com/postern-sandbox/postern/internal/contract"
)

const haltName = "/halted"

// haltDirs hold the reason for a halt: the first always, the second across restarts.
var haltDirs = []string{contract.RunDir, contract.HaltDir}

// printGuards tells the host whether the container is still as it was started.
func printGuards(args []string) error {
	if len(args) > 0 {
		return usage("guards")
	}
	spec, err := contract.ParseAgentSpec(os.Getenv(contract.AgentSpecVar))
	if err != nil {
		return err
	}
	off, err := guardsOff(spec.Guards)
	if err != nil {
		return err
	}
	state := contract.GuardState{Halted: haltReason()}
	for _, g := range off {
		state.Off = append(state.Off, g.Target)
	}
	return json.NewEncoder(os.Stdout).Encode(state)
}

// haltReason returns why the agent is halted, or "".
func haltReason() string {
	for _, dir := range haltDirs {
		// The image, or a workload that may write it, could have made a folder of that name.
		if mounted, _ := mountinfo.Mounted(dir); mounted {
			if reason, _ := os.ReadFile(dir + haltName); len(reason) > 0 {
				return string(reason)
			}
		}
	}
	return ""
}

func refuseIfHalted() error {
	if reason := haltReason(); reason != "" {
		return errors.New(reason)
	}
	return nil
}

// guardsOff returns the guards that are no longer mounted at their targets. The table
// of mounts follows renames, and no change of a folder's mode can hide it.
func guardsOff(guards []contract.Guard) ([]contract.Guard, error) {
	for _, g := range guards {
		_, _ = os.Lstat(g.Target) // in a folder shared with a virtual machine, only a lookup notices a change
	}
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, fmt.Errorf("read the table of mounts: %w", err)
	}
	return slices.DeleteFunc(slices.Clone(guards), func(g contract.Guard) bool {
		return slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool { return m.Mountpoint == g.Target })
	}), nil
}

// danger says why the workload must not run on while the guards in off are off, or is "".
func danger(off []contract.Guard) string {
	for _, g := range off {
		if g.Kind == contract.Hidden {
			return fmt.Sprintf("the agent was stopped because the mask over %s came off, as it does when the file is replaced, "+
				"renamed or deleted on the host (many editors save that way). It may have read the file in that moment. "+
				"Moving the file out of the workspace is the only sure way to hide it. Run `postern up` to start the agent again",
				strconv.Quote(g.Target))
		}
	}
	for _, g := range off {
		if mayBeLink(g.Target) {
			return fmt.Sprintf("the agent was stopped because a symbolic link took the place of %s, and Docker would follow it "+
				"on the host at a restart. The link now has the suffix %s. Put the original back, and run `postern up`",
				strconv.Quote(g.Target), linkSuffix)
		}
	}
	return ""
}

// mayBeLink is also true if a folder's mode keeps that from being known.
func mayBeLink(name string) bool {
	info, err := os.Lstat(name)
	return errors.Is(err, fs.ErrPermission) || (err == nil && info.Mode().Type() == fs.ModeSymlink)
}

const linkSuffix = ".refused-link"

// moveLinksAside leaves no link where a guard takes its source from. The workload
// must be dead, and off must have parents first.
func moveLinksAside(off []contract.Guard) (err error) {
	for _, g := range off {
		if g.Kind == contract.Hidden || !mayBeLink(g.Target) {
			continue
		}
		openUp(path.Dir(g.Target))
		if mayBeLink(g.Target) {
			aside := g.Target + linkSuffix
			for n := 2; exists(aside); n++ {
				aside = fmt.Sprintf("%s.%d%s", g.Target, n, linkSuffix)
			}
			err = errors.Join(err, os.Rename(g.Target, aside))
		}
	}
	return err
}

func exists(name string) bool {
	_, err := os.Lstat(name)
	return err == nil
}

// openUp gives dir and its parents back to their owner, where that is the caller.
func openUp(dir string) {
	if dir != "/" {
		openUp(path.Dir(dir))
	}
	if info, err := os.Lstat(dir); err == nil && info.IsDir() && info.Mode()&0o700 != 0o700 {
		_ = os.Chmod(dir, info.Mode()|0o700)
	}
}
