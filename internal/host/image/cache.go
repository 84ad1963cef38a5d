package image

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"
)

// cacheRepository holds the shared images, tagged KIND-HASH.
const cacheRepository = "postern-cache"

func cacheTag(kind string, inputs ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", inputs))
	return fmt.Sprintf("%s:%s-%x", cacheRepository, kind, sum[:12])
}

// cacheKind returns the kind of a cache tag, or "" for any other name.
func cacheKind(ref string) string {
	tag, ok := strings.CutPrefix(ref, cacheRepository+":")
	if !ok {
		return ""
	}
	kind, _, _ := strings.Cut(tag, "-")
	return kind
}

// cached returns the image of that tag, which create makes if no process has yet.
func (j *job) cached(ctx context.Context, tag string, create func(tag string) error) (image, error) {
	j.used = append(j.used, tag)
	if found, ok := j.lookup(tag); ok {
		return found, nil
	}
	unlock, err := j.lock(ctx, tag)
	if err != nil {
		return image{}, err
	}
	defer unlock()
	if err := j.list(ctx); err != nil {
		return image{}, err
	}
	if found, ok := j.lookup(tag); ok {
		return found, nil
	}
	if err := create(tag); err != nil {
		return image{}, err
	}
	j.built = true
	details, err := j.inspect(ctx, tag)
	return image{ref: tag, id: details.ID}, err
}

// lock waits until no other process is making tag. A tag appears only when its
// image is whole, so the lock merely saves work, and where none can be had the
// build goes ahead. The tags of a kind share 256 files, which bounds their number.
func (j *job) lock(ctx context.Context, tag string) (unlock func(), err error) {
	dir, err := os.UserCacheDir()
	if err != nil || os.MkdirAll(filepath.Join(dir, "postern"), 0o700) != nil {
		return func() {}, nil
	}
	lock := flock.New(filepath.Join(dir, "postern", cacheKind(tag)+"-"+tag[len(tag)-2:]+".lock"))
	if held, err := lock.TryLock(); err == nil && !held {
		j.say("Waiting for another Postern that is building an image")
		if _, err := lock.TryLockContext(ctx, 200*time.Millisecond); err != nil {
			return nil, err
		}
	}
	return func() { _ = lock.Close() }, nil
}

// list reads the names of all the engine's images.
func (j *job) list(ctx context.Context) error {
	output, err := j.Engine.Output(ctx, "image", "ls", "--no-trunc", "--format", "{{.Repository}}:{{.Tag}} {{.ID}}")
	if err != nil {
		return err
	}
	j.ids = map[string]string{}
	for line := range strings.Lines(output) {
		if name, id, ok := strings.Cut(strings.TrimSpace(line), " "); ok && !strings.Contains(name, "<none>") {
			j.ids[name] = id
		}
	}
	return nil
}

func (j *job) lookup(ref string) (image, bool) {
	id, ok := j.ids[ref]
	if !ok {
		id, ok = j.ids[ref+":latest"]
	}
	return image{ref: ref, id: id}, ok
}

// point gives target a further name.
func (j *job) point(ctx context.Context, name string, target image) error {
	if current, _ := j.lookup(name); current.id == target.id {
		return nil
	}
	if _, err := j.Engine.Output(ctx, "tag", target.id, name); err != nil {
		return fmt.Errorf("name the image %s: %w", name, err)
	}
	return nil
}

// details is the part of `docker image inspect` that matters here.
type details struct {
	ID       string
	RepoTags []string
	Created  string
	Metadata struct{ LastTagTime string }
	Config   struct {
		Start
		Labels map[string]string
	}
}

func (j *job) inspect(ctx context.Context, ref string) (details, error) {
	var found details
	output, err := j.Engine.Output(ctx, "image", "inspect", "--format", "{{json .}}", "--", ref)
	if err != nil {
		return found, err
	}
	if err := json.Unmarshal([]byte(output), &found); err != nil {
		return found, fmt.Errorf("read the description of %s: %w", ref, err)
	}
	return found, nil
}
