package sandbox

import (
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/moby/moby/client"
	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
	"github.com/postern-sandbox/postern/internal/host/workcopy"
)

// Summary is one line of `postern ls`.
type Summary struct {
	// Name is what --sandbox takes.
	Name    string `json:"name"`
	Project string `json:"project"`
	Task    string `json:"task"`
	// Folder holds the configuration.
	Folder     string `json:"folder"`
	FolderGone bool   `json:"folder_gone,omitempty"`
	State      string `json:"state"`
	Paused     bool   `json:"paused"`
	Sessions   int    `json:"sessions"`
	// Pending counts the questions that wait for approval.
	Pending  int            `json:"pending"`
	Command  *CommandStatus `json:"command,omitempty"`
	Forwards []Forward      `json:"forwards,omitempty"`
	// Unapplied is the agent's work that the folder lacks. It is nil without a private copy, or with Error.
	Unapplied *workcopy.Changes `json:"unapplied,omitempty"`
	// Error says what could not be found out.
	Error string `json:"error,omitempty"`
	// Done is set if `postern prune` would remove the sandbox.
	Done bool `json:"done"`
}

// List describes every sandbox that is on the engine or has registered on this machine.
func List(ctx context.Context, host Host) ([]Summary, error) {
	docker, err := engine.New()
	if err != nil {
		return nil, err
	}
	registered := registrationsFromHere()
	owners, err := ownersOnEngine(ctx, docker)
	if err != nil {
		return nil, err
	}
	for _, r := range registered {
		owners[r.id] = cmp.Or(owners[r.id], r.Owner)
	}
	ids := slices.SortedFunc(maps.Keys(owners), func(a, b plan.ID) int {
		return cmp.Or(strings.Compare(a.Project, b.Project), strings.Compare(a.Task, b.Task))
	})
	summaries := make([]Summary, len(ids))
	var group errgroup.Group
	group.SetLimit(maxAtOnce)
	for i, id := range ids {
		group.Go(func() error {
			s := &Sandbox{ID: id, Host: host, location: location{id: id, registered: registered}, docker: docker}
			summaries[i] = s.summary(ctx, s.folderOf(owners[id]))
			return nil
		})
	}
	_ = group.Wait()
	return summaries, ctx.Err()
}

// ownersOnEngine returns the ownerLabel of each sandbox that has a volume.
func ownersOnEngine(ctx context.Context, docker *engine.Engine) (map[plan.ID]string, error) {
	list, err := docker.API.VolumeList(ctx, client.VolumeListOptions{Filters: engine.Labelled(ownerLabel)})
	owners := map[plan.ID]string{}
	for _, v := range list.Items {
		if id, ok := plan.ParseComposeProject(v.Labels[engine.ProjectLabel]); ok && !isLogins(v) {
			owners[id] = v.Labels[ownerLabel]
		}
	}
	return owners, docker.Explain(ctx, err)
}

func (s *Sandbox) summary(ctx context.Context, folder string) Summary {
	summary := Summary{Name: s.Name(), Project: s.Project, Task: cmp.Or(s.Task, "default"), Folder: folder, FolderGone: isGone(folder), State: "unknown"}
	found, err := s.inventory(ctx)
	if err != nil {
		summary.Error = err.Error()
		return summary
	}
	status := s.status(ctx, found)
	summary.State, summary.Paused, summary.Sessions, summary.Pending = status.State, status.Paused, status.Sessions, status.Pending
	summary.Command, summary.Forwards = status.Command, status.Forwards

	isOwn := s.registration().File != "" // the engine may have other users' sandboxes
	// A default task that is up and was given no job is where its user works.
	isWaiting := s.Task == "" && status.State != Stopped && status.Command == nil && !summary.FolderGone
	isStarting := isLocked(s.Name())
	summary.Done = isOwn && !status.busy && !isWaiting && !isStarting

	if _, hasCopy := found.Volume(plan.WorkspaceVolume); hasCopy && isOwn && !isStarting && !summary.FolderGone {
		if summary.Unapplied, err = s.unapplied(ctx); err != nil {
			summary.Error = err.Error()
		}
	}
	return summary
}

func (s *Sandbox) unapplied(ctx context.Context) (*workcopy.Changes, error) {
	private, err := s.newCopy(nil)
	if err != nil || !private.Exists() {
		return nil, err
	}
	private.Progress = io.Discard
	changes, err := private.Changes(ctx)
	if err != nil {
		return nil, err
	}
	return &changes, nil
}
