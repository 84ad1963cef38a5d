package gitpush

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/postern-sandbox/postern/internal/atomicfile"
)

const (
	// MaxBranches bounds the branches that are remembered. Past it, the one that was
	// pushed longest ago is forgotten.
	MaxBranches = 10_000

	branchesFile    = "created-branches.json" // no secret, and so no login, can have this name
	branchesVersion = 1
	lockTimeout     = 10 * time.Second
	lockPoll        = 10 * time.Millisecond
)

// Branches remembers the branches that a project's sandboxes created, each with the commit
// that they last pushed to it. Several gateways can share one folder.
type Branches struct {
	path string
	// mu keeps one copy of the file in memory, however many pushes there are.
	mu sync.Mutex
}

// storedBranches is the content of the file, with the latest push last.
type storedBranches struct {
	Version  int            `json:"version"`
	Branches []storedBranch `json:"branches"`
}

type storedBranch struct {
	Key string `json:"key"`
	Tip string `json:"tip"`
}

// BranchesIn returns the Branches that are kept in dir.
func BranchesIn(dir string) *Branches { return &Branches{path: filepath.Join(dir, branchesFile)} }

// branchKey is a digest, so that the agent's names neither grow the file nor appear in it.
func branchKey(repo, ref string) string {
	sum := sha256.Sum256([]byte(repo + "\x00" + ref))
	return fmt.Sprintf("%x", sum[:16])
}

func (b *Branches) read() ([]storedBranch, error) {
	data, err := os.ReadFile(b.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var stored storedBranches
	if json.Unmarshal(data, &stored) != nil || stored.Version != branchesVersion {
		return nil, fmt.Errorf("%s is damaged, or was written by a later release", b.path)
	}
	return stored.Branches, nil
}

// tips returns the commit that was last pushed to each of refs that is remembered.
func (b *Branches) tips(repo string, refs []string) (map[string]string, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	stored, err := b.read()
	byKey := make(map[string]string, len(stored))
	for _, branch := range stored {
		byKey[branch.Key] = branch.Tip
	}
	tips := map[string]string{}
	for _, ref := range refs {
		if tip := byKey[branchKey(repo, ref)]; tip != "" {
			tips[ref] = tip
		}
	}
	return tips, err
}

// note stores the outcome of commands that the server has carried out.
func (b *Branches) note(repo string, commands []Command) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := atomicfile.MakeDir(filepath.Dir(b.path), 0o700); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), lockTimeout)
	defer cancel()
	lock := flock.New(b.path + ".lock")
	if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
		return fmt.Errorf("waiting for other tasks to finish with %s failed: %w", b.path, err)
	}
	defer func() { _ = lock.Close() }()

	stored, err := b.read()
	if err != nil {
		return err
	}
	changed := map[string]bool{}
	var latest []storedBranch
	for _, command := range commands {
		key := branchKey(repo, command.Ref)
		changed[key] = true
		if !command.Deletes() {
			latest = append(latest, storedBranch{Key: key, Tip: command.New})
		}
	}
	stored = append(slices.DeleteFunc(stored, func(branch storedBranch) bool { return changed[branch.Key] }), latest...)
	data, err := json.Marshal(storedBranches{Version: branchesVersion, Branches: stored[max(0, len(stored)-MaxBranches):]})
	if err != nil {
		return err
	}
	return atomicfile.Write(b.path, data, 0o600)
}
