package oci

import (
	"errors"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/contract"
)

var namespaceOfProcess = regexp.MustCompile(`^/proc/(\d+)/ns/`)

// keepStepsApart reports whether spec is a build step's, which the gateway has not
// confined. A step must never get hold of a file of the workspace, but the classic
// builder's steps are containers that other containers can name. One of those could pass
// the step a file, through a shared namespace or a socket in a shared volume.
func keepStepsApart(spec *specs.Spec) (isStep bool, _ error) {
	held := spec.Process.Capabilities
	isStep = slices.ContainsFunc(held.Bounding, ofSteps)
	if isStep && slices.ContainsFunc(spec.Mounts, isVolume) {
		dropStepCapabilities(held)
		isStep = false
	}
	for _, ns := range spec.Linux.Namespaces {
		if match := namespaceOfProcess.FindStringSubmatch(ns.Path); match != nil && (isStep || mayBeStep(match[1])) {
			return isStep, errors.New("a build step may not share a namespace with a container: put both on one network")
		}
	}
	return isStep, nil
}

func isVolume(mount specs.Mount) bool {
	return strings.HasPrefix(mount.Source, contract.DockerDataDir+"/volumes/")
}

var boundingSet = regexp.MustCompile(`\nCapBnd:\s*([0-9a-f]+)`)

func mayBeStep(pid string) bool {
	status, _ := os.ReadFile("/proc/" + pid + "/status")
	match := boundingSet.FindSubmatch(status)
	if match == nil {
		return true
	}
	set, err := strconv.ParseUint(string(match[1]), 16, 64)
	return err != nil || set&(1<<unix.CAP_MKNOD|1<<unix.CAP_SETFCAP) != 0
}

// adjustExec drops the capabilities that only build steps have, which dockerd would restore on exec.
func adjustExec(process *specs.Process) error {
	err := adjustProcess(process)
	if err == nil {
		dropStepCapabilities(process.Capabilities)
	}
	return err
}

func ofSteps(capability string) bool {
	return slices.Contains(contract.StepCapabilities(), strings.TrimPrefix(capability, "CAP_"))
}

func dropStepCapabilities(held *specs.LinuxCapabilities) {
	for _, set := range []*[]string{&held.Bounding, &held.Effective, &held.Permitted, &held.Inheritable, &held.Ambient} {
		*set = slices.DeleteFunc(*set, ofSteps)
	}
}
