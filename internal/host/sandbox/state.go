package sandbox

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// The files in a sandbox's state folder, besides the Compose file and those of package workcopy.
const (
	registrationFile = "sandbox.json"
	// sourceFile was the registration of earlier versions, and holds only the configuration's path.
	// It stays until a gateway of this version has started, and so has moved the logins.
	sourceFile = "source"
	// policyChangedFile tells an `up` that is under way that what it has read is out of date.
	policyChangedFile = "policy-changed"
)

// staleFiles are what earlier versions kept there.
var staleFiles = []string{sourceFile, "scan.cache", "anchors", "git-baseline.json"}

// stateRoot is the folder that holds every sandbox's state folder. The other
// entries there start with "_", as no sandbox's name does.
func stateRoot() (string, error) { return config.StateDir("") }

// registration is what a sandbox records about itself when it starts, so that it
// can be found and removed without its configuration.
type registration struct {
	Version int `json:"version"`
	// File is the configuration's absolute path. Named says whether it set `name`.
	File  string `json:"file"`
	Named bool   `json:"named"`
	// Owner is the value of ownerLabel.
	Owner string `json:"owner"`
	// FolderID identifies File's folder across a rename. It is "" if the file system cannot.
	FolderID string `json:"folder_id,omitempty"`
	// Workspace is the folder that the private copy was made of, relative to File's folder.
	Workspace string `json:"workspace,omitempty"`
	Share     bool   `json:"share,omitempty"`
	// Hide and Runs are the copy's patterns, for when the configuration cannot be read.
	Hide []string `json:"hide,omitempty"`
	Runs []string `json:"runs,omitempty"`
	// User is the workload's, and owns the private copy.
	User *contract.User `json:"user,omitempty"`
	// HostPorts is plan.Options.HostPorts.
	HostPorts map[uint16]uint16 `json:"host_ports,omitempty"`

	id      plan.ID
	written time.Time
}

func (r registration) folder() string { return filepath.Dir(r.File) }

// follow reports whether r was made from file. If its folder has been renamed to file's, r is updated.
func (r *registration) follow(file string) bool {
	if file == "" || filepath.Base(file) != filepath.Base(r.File) {
		return false
	}
	if r.FolderID != "" && isGone(r.folder()) && r.FolderID == folderID(filepath.Dir(file)) {
		r.File = file
	}
	return samePath(r.folder(), filepath.Dir(file))
}

// stateDirs returns the sandboxes that have a state folder, and the folder that holds those.
func stateDirs() (ids []plan.ID, root string) {
	root, _ = stateRoot() // without a folder there are none
	entries, _ := os.ReadDir(root)
	for _, entry := range entries {
		if id := plan.ParseID(entry.Name()); entry.IsDir() && config.IsName(id.Project) {
			ids = append(ids, id)
		}
	}
	return ids, root
}

// readRegistrations returns all that can be read, the newest first.
func readRegistrations() (all []registration) {
	ids, root := stateDirs()
	for _, id := range ids {
		if r, err := readRegistration(filepath.Join(root, id.Name())); err == nil {
			r.id = id
			all = append(all, r)
		}
	}
	slices.SortFunc(all, func(a, b registration) int { return b.written.Compare(a.written) })
	// If a task has started since its project's folder was renamed, the other tasks take the new path from it.
	for i, r := range all {
		newest := all[slices.IndexFunc(all, func(other registration) bool { return other.id.Project == r.id.Project && other.Owner == r.Owner })]
		if isGone(r.folder()) {
			all[i].File = filepath.Join(newest.folder(), filepath.Base(r.File))
		}
	}
	return all
}

func readRegistration(dir string) (r registration, _ error) {
	file := filepath.Join(dir, registrationFile)
	text, err := os.ReadFile(file)
	if err == nil {
		err = json.Unmarshal(text, &r)
	} else {
		file = filepath.Join(dir, sourceFile)
		text, err = os.ReadFile(file)
		r = registration{File: string(text), Named: true, Owner: filepath.Dir(string(text))}
	}
	info, statErr := os.Stat(file)
	if err := errors.Join(err, statErr); err != nil {
		return r, err
	}
	r.written = info.ModTime()
	return r, nil
}

// register stores r as the sandbox's registration.
func (s *Sandbox) register(state *lock, r registration) error {
	r.Version, r.id = 1, s.ID
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(s.registered), func(old registration) bool { return old.id == s.ID })
	s.registered = append([]registration{r}, others...)
	return atomicfile.Write(state.path(registrationFile), text, 0o600)
}

func removeStaleFiles(state *lock) (err error) {
	for _, name := range staleFiles {
		err = errors.Join(err, os.RemoveAll(state.path(name)))
	}
	return err
}
