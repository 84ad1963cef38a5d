// Package sandbox finds, starts, enters and removes sandboxes. up.go holds the steps of
// `postern up`, and is the place to start reading.
package sandbox

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/volume"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// ErrNotRunning is returned for what needs a running sandbox.
var ErrNotRunning = errors.New("the sandbox is not running; start it with `postern up`")

// ownerLabel is on a sandbox's containers, networks and volumes. It holds the folder
// that the configuration was in when the project was first started.
const ownerLabel = "postern.owner"

// Host is what sandboxes need of the command that works on them.
type Host struct {
	// Sources is what the images are built from.
	Sources fs.FS
	// Progress receives progress and warnings.
	Progress io.Writer
	// Confirm returns nil if the user answers yes.
	Confirm func(ctx context.Context, question string) error
}

func (h Host) say(format string, args ...any) { fmt.Fprintf(h.Progress, format+"\n", args...) }

// Sandbox is one task of a project, whether or not it has containers.
type Sandbox struct {
	plan.ID
	Host
	// Session names the command that Exec runs. It does not count as a live session to this Sandbox.
	Session string

	location
	docker *engine.Engine
}

// Find returns the sandbox that selector means. If one was started from that
// configuration, it is found also when the file has since been broken, moved or deleted.
func Find(selector Selector, host Host) (*Sandbox, error) {
	at, err := locate(selector, true)
	if err != nil {
		return nil, err
	}
	return open(at, host)
}

func open(at location, host Host) (*Sandbox, error) {
	docker, err := engine.New(secretVariables(at.cfg)...)
	if err != nil {
		return nil, err
	}
	return &Sandbox{ID: at.id, Host: host, Session: strings.ToLower(rand.Text()), location: at, docker: docker}, nil
}

// sibling returns another task of the project.
func (s *Sandbox) sibling(task string) *Sandbox {
	other := *s
	other.Task, other.id.Task = task, task
	return &other
}

// secretVariables names the variables of the host that may hold a secret.
func secretVariables(cfg *config.Config) (names []string) {
	if cfg == nil {
		return nil
	}
	for name, source := range cfg.SecretSources() {
		names = append(names, name, cmp.Or(source.Env, name))
	}
	return names
}

// Config returns the configuration as it was when the sandbox was found, or why it could not be read.
func (s *Sandbox) Config() (*config.Config, error) { return s.cfg, s.cfgErr }

// notRunning is ErrNotRunning, with the command for this task.
func (s *Sandbox) notRunning() error {
	if s.Task == "" {
		return ErrNotRunning
	}
	return taskNotRunning(s.Task)
}

type taskNotRunning string

func (t taskNotRunning) Error() string {
	return fmt.Sprintf("the task %s is not running; start it with `postern up --task %[1]s`", string(t))
}

func (taskNotRunning) Unwrap() error { return ErrNotRunning }

// command spells a command for this task, as in "postern down --task a".
func (s *Sandbox) command(words string) string {
	if s.Task == "" {
		return "`postern " + words + "`"
	}
	return "`postern " + words + " --task " + s.Task + "`"
}

// ForeignError says that the project's name is in use by another folder.
type ForeignError struct {
	plan.ID
	// Owner is the other folder, or "" if Postern did not make the Compose project.
	Owner string
}

func (e *ForeignError) Error() string {
	if e.Owner == "" {
		return fmt.Sprintf("the Compose project %s exists, and Postern did not make it; choose another `name:` in postern.yaml", e.ComposeProject())
	}
	return fmt.Sprintf("the sandbox %q belongs to the folder %s; choose another `name:` in postern.yaml, "+
		"or remove that sandbox with `postern down --volumes --sandbox %[1]s`", e.Name(), e.Owner)
}

// requireOwn fails with a *ForeignError unless an object with these labels is this project's.
func (s *Sandbox) requireOwn(labels map[string]string) error {
	folder := s.folderOf(labels[ownerLabel])
	if folder != "" && (s.file == "" || samePath(folder, filepath.Dir(s.file))) {
		return nil
	}
	id, _ := plan.ParseComposeProject(labels[engine.ProjectLabel])
	return &ForeignError{ID: id, Owner: folder}
}

// inventory lists the sandbox's own objects, without the project's logins. Volumes
// outlive `down`, so a stopped sandbox keeps its owner.
func (s *Sandbox) inventory(ctx context.Context) (engine.Inventory, error) {
	found, err := s.docker.Inventory(ctx, s.ComposeProject())
	for _, c := range found.Containers {
		err = cmp.Or(err, s.requireOwn(c.Config.Labels))
	}
	for _, network := range found.Networks {
		err = cmp.Or(err, s.requireOwn(network.Labels))
	}
	for _, v := range found.Volumes {
		err = cmp.Or(err, s.requireOwn(v.Labels))
	}
	found.Volumes = slices.DeleteFunc(found.Volumes, isLogins)
	return found, err
}

func isLogins(v volume.Volume) bool { return v.Labels[engine.VolumeLabel] == plan.LoginsVolume }

// running returns the ID of a running container with one call to the engine, or ErrNotRunning.
func (s *Sandbox) running(ctx context.Context, service string) (string, error) {
	filter := engine.Labelled(engine.ProjectLabel+"="+s.ComposeProject(), engine.ServiceLabel+"="+service, engine.OneOffLabel+"=False")
	list, err := s.docker.API.ContainerList(ctx, client.ContainerListOptions{All: true, Filters: filter})
	if err != nil {
		return "", s.docker.Explain(ctx, err)
	}
	for _, c := range list.Items {
		if err := s.requireOwn(c.Labels); err != nil || c.State == container.StateRunning {
			return c.ID, err
		}
	}
	if _, err := s.inventory(ctx); err != nil { // a stopped sandbox may be another folder's too
		return "", err
	}
	return "", s.notRunning()
}

func (s *Sandbox) builder() *image.Builder {
	return &image.Builder{Engine: s.docker, Source: s.Sources, Progress: func(message string) { s.say("%s", message) }}
}

// samePath reports whether a and b are spelled alike or lead to one file.
func samePath(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return a == b || (errA == nil && errB == nil && os.SameFile(infoA, infoB))
}

func isGone(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
