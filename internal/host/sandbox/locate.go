package sandbox

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// Selector says which sandbox a command means.
type Selector struct {
	// File is the configuration. With "" it is looked for in the current folder and above it.
	File string
	// Task has been checked by plan.ParseTask.
	Task string
	// Name, if set, is a sandbox's name as `postern ls` shows it, and takes the place of File.
	Name string
}

// location is what the configuration and the registrations say of a sandbox.
type location struct {
	id plan.ID
	// file is the configuration's absolute path, and need not exist. It is "" for a
	// sandbox that was selected by its name and has no registration.
	file string
	// loadPath is what config.Load is given.
	loadPath string
	// cfg is nil if cfgErr is set. Its Name is the project's.
	cfg    *config.Config
	cfgErr error
	// registered holds every sandbox's registration, the newest first.
	registered []registration
}

// locate finds the project of selector. With preferStarted, a project that was started from
// the file is preferred to one that the file now names and that never was.
func locate(selector Selector, preferStarted bool) (location, error) {
	at := location{id: plan.ID{Task: selector.Task}, loadPath: selector.File}
	if selector.Name != "" {
		return at.byName(selector)
	}
	at.registered = readRegistrations()
	at.cfg, at.cfgErr = config.Load(selector.File)
	if at.cfgErr != nil { // `postern allow` may have been writing the file just then
		at.cfg, at.cfgErr = config.Load(selector.File)
	}
	at.file = at.configPath(selector.File)
	if preferStarted && at.cfg != nil && at.cfg.File == "" {
		at.climbToStarted()
	}

	var started []registration
	for i := range at.registered {
		if r := &at.registered[i]; r.follow(at.file) {
			started = append(started, *r)
		}
	}
	sameName := func(r registration) bool { return at.cfg != nil && r.id.Project == at.cfg.Name }
	derived := slices.IndexFunc(started, func(r registration) bool { return !r.Named })
	switch {
	case slices.ContainsFunc(started, sameName):
		at.id.Project = at.cfg.Name
	case at.cfg != nil && !at.cfg.Named() && derived >= 0: // the folder has moved, and the name stays
		at.id.Project = started[derived].id.Project
	case len(started) > 0 && (preferStarted || at.cfg == nil):
		at.id.Project = started[0].id.Project
	case at.cfg != nil:
		at.id.Project = at.cfg.Name
	default:
		return at, at.cfgErr
	}
	if at.cfg != nil {
		at.cfg.Name = at.id.Project
	}
	return at, nil
}

// climbToStarted is for a folder with no postern.yaml in or above it. It moves at up to the nearest folder in which a sandbox was started.
func (at *location) climbToStarted() {
	for dir := filepath.Dir(at.file); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		file := filepath.Join(dir, config.FileName)
		if !slices.ContainsFunc(at.registered, func(r registration) bool { return r.follow(file) }) {
			continue
		}
		if cfg, err := config.Parse([]byte(newFile), file); err == nil && file != at.file {
			cfg.File, at.cfg, at.file = "", cfg, file
		}
		return
	}
}

// requireSameFile refuses a configuration that was found, not named, for a sandbox that was started from another.
func (at location) requireSameFile() error {
	if at.loadPath != "" || isGone(at.registration().File) {
		return nil
	}
	return at.requireStartedFromFile()
}

// requireStartedFromFile also refuses a file that was named. An edit needs that: it sends only the
// rules, which would be mixed with the rest of the other file.
func (at location) requireStartedFromFile() error {
	if started := at.registration().File; started != "" && at.file != "" && !samePath(started, at.file) {
		return fmt.Errorf("the sandbox %s was started from %s, so nothing was changed: name that file with -c", at.id.Name(), started)
	}
	return nil
}

// isUnknownTask reports whether a task is named that has never started, or has been removed.
func (at location) isUnknownTask() bool { return at.id.Task != "" && at.registration().File == "" }

// registrationsFromHere is readRegistrations, with those of the current project following a rename of its folder.
func registrationsFromHere() []registration {
	at, _ := locate(Selector{}, true) // a faulty file has no bearing on them
	return at.registered
}

// configPath returns the absolute path of the configuration that was, or could not be, loaded.
func (at location) configPath(given string) string {
	if at.cfg != nil {
		return at.cfg.Path()
	}
	if given == "" {
		given, _ = config.Find() // its error is cfgErr
	}
	given = cmp.Or(given, config.FileName)
	if path, err := filepath.Abs(given); err == nil {
		return path
	}
	// The current folder has been deleted, and only the shell knows where it was.
	for dir := os.Getenv("PWD"); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		path := filepath.Join(dir, given)
		if slices.ContainsFunc(at.registered, func(r registration) bool { return r.File == path }) {
			return path
		}
	}
	return ""
}

func (at location) byName(selector Selector) (location, error) {
	at.id, at.registered = plan.ParseID(selector.Name), registrationsFromHere()
	if _, err := plan.ParseTask(at.id.Task); err != nil || !config.IsName(at.id.Project) {
		return at, fmt.Errorf("%q is not a sandbox's name: see `postern ls`", selector.Name)
	}
	at.id.Task = cmp.Or(selector.Task, at.id.Task)
	at.cfgErr = fmt.Errorf("no configuration is known for the sandbox %s: see `postern ls`", at.id.Name())
	if i := slices.IndexFunc(at.registered, func(r registration) bool { return r.id.Project == at.id.Project }); i >= 0 {
		at.file = cmp.Or(at.registration().File, at.registered[i].File)
		at.loadPath = at.file
		at.cfg, at.cfgErr = at.load()
	}
	return at, nil
}

// load reads the configuration afresh.
func (at location) load() (*config.Config, error) {
	if at.file == "" {
		return nil, at.cfgErr
	}
	cfg, err := config.Load(at.loadPath)
	if err != nil {
		return nil, err
	}
	cfg.Name = at.id.Project
	return cfg, nil
}

// registration returns the sandbox's own, or the zero one.
func (at location) registration() registration {
	for _, r := range at.registered {
		if r.id == at.id {
			return r
		}
	}
	return registration{}
}

// folderOf returns where the project's folder with this ownerLabel is now.
func (at location) folderOf(label string) string {
	for _, r := range at.registered {
		if r.id.Project == at.id.Project && r.Owner == label {
			return r.folder()
		}
	}
	return label
}

// owner returns the ownerLabel for new objects.
func (at location) owner() string {
	folder := filepath.Dir(at.file)
	for _, r := range at.registered {
		if r.id.Project == at.id.Project && samePath(r.folder(), folder) {
			return r.Owner
		}
	}
	return folder
}
