package image

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/host/debian"
	"github.com/postern-sandbox/postern/internal/host/engine"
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
	if found, err := j.find(ctx, tag); !engine.IsNotFound(err) {
		return found, err
	}
	if j.preview {
		return image{id: Unbuilt}, nil
	}
	unlock, err := j.lock(ctx, tag)
	if err != nil {
		return image{}, err
	}
	defer unlock()
	if found, err := j.find(ctx, tag); !engine.IsNotFound(err) {
		return found, err
	}
	if err := create(tag); err != nil {
		return image{}, err
	}
	j.built = true
	return j.find(ctx, tag)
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

// image describes an image on the engine.
type image struct {
	// ref is the name that it was found by, and names are all that it has.
	ref, id string
	names   []string
	start   Start
	// ofHostPackages marks the base that was made from the host's packages, and images built on it.
	ofHostPackages bool
	// touched is when it was last given a name or, failing that, made.
	touched time.Time
}

// find returns the image that ref names, or an error for which engine.IsNotFound holds.
func (j *job) find(ctx context.Context, ref string) (image, error) {
	details, err := j.Engine.API.ImageInspect(ctx, ref)
	if err != nil {
		return image{}, j.Engine.Explain(ctx, err)
	}
	found := image{ref: ref, id: details.ID, names: details.RepoTags, touched: details.Metadata.LastTagTime}
	if created, _ := time.Parse(time.RFC3339, details.Created); created.After(found.touched) {
		found.touched = created
	}
	if c := details.Config; c != nil {
		found.start = Start{Entrypoint: c.Entrypoint, Cmd: c.Cmd, User: c.User, Volumes: slices.Sorted(maps.Keys(c.Volumes))}
		found.ofHostPackages = c.Labels[debian.Label] != ""
	}
	return found, nil
}

// point gives target a further name.
func (j *job) point(ctx context.Context, name string, target image) error {
	if j.preview || slices.Contains(target.names, name) || slices.Contains(target.names, name+":latest") {
		return nil
	}
	if _, err := j.Engine.API.ImageTag(ctx, client.ImageTagOptions{Source: target.id, Target: name}); err != nil {
		return fmt.Errorf("name the image %s: %w", name, err)
	}
	return nil
}

// touch renews the time of a tag, which is all that the engine remembers of an image's use.
func (j *job) touch(ctx context.Context, tag string) {
	_, _ = j.Engine.API.ImageTag(ctx, client.ImageTagOptions{Source: tag, Target: tag})
}

// The bounds of the cache. They spare every image that a sandbox or a container uses.
const (
	// minAge spares what another process may be about to use.
	minAge = time.Hour
	// maxAge is how long an unused image is kept at most.
	maxAge = 14 * 24 * time.Hour
	// maxSpare is how many unused images of one kind are kept while they are between those ages.
	maxSpare = 4
)

// trim removes superseded images of Postern's own. It is housekeeping, and so
// reports no failure: the engine rightly refuses to remove an image in use.
func (j *job) trim(ctx context.Context) {
	for _, tag := range j.used {
		j.touch(ctx, tag)
	}
	for _, name := range superseded(j.ownImages(ctx), j.used, time.Now()) {
		_, _ = j.Engine.API.ImageRemove(ctx, name, client.ImageRemoveOptions{PruneChildren: true})
	}
}

// ownImages describes the cache. It skips an image that another process removes meanwhile.
func (j *job) ownImages(ctx context.Context) (images []image) {
	for _, filters := range []client.Filters{
		client.Filters{}.Add("reference", cacheRepository),
		// The classic builder leaves each stage that is not the target without a name.
		client.Filters{}.Add("dangling", "true").Add("label", "postern.stage=binary"),
	} {
		listed, _ := j.Engine.API.ImageList(ctx, client.ImageListOptions{Filters: filters})
		for _, item := range listed.Items {
			if found, err := j.find(ctx, item.ID); err == nil {
				images = append(images, found)
			}
		}
	}
	return images
}

// superseded returns the names to remove, or the IDs of images that have none.
func superseded(images []image, used []string, now time.Time) []string {
	images = slices.Clone(images)
	slices.SortFunc(images, func(a, b image) int { return b.touched.Compare(a.touched) })
	inUse := func(ref string) bool { return cacheKind(ref) == "" || slices.Contains(used, ref) }
	var stale []string
	spare := map[string]int{}
	for _, image := range images {
		if slices.ContainsFunc(image.names, inUse) {
			continue
		}
		names := image.names
		if len(names) == 0 {
			names = []string{image.id}
		}
		kind, age := cacheKind(names[0]), now.Sub(image.touched)
		spare[kind]++
		if age > maxAge || age > minAge && spare[kind] > maxSpare {
			stale = append(stale, names...)
		}
	}
	return stale
}
