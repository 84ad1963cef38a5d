package image

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"
)

// The bounds of the cache. They spare every image that a sandbox or a container uses.
const (
	// minAge spares what another process may be about to use.
	minAge = time.Hour
	// maxAge ends an image that has been superseded for good.
	maxAge = 14 * 24 * time.Hour
	// maxSpare is how many unused images of one kind are kept between the two.
	maxSpare = 4
)

// trim removes superseded images of Postern's own. It is housekeeping, and so
// reports no failure: the engine rightly refuses to remove an image in use.
func (j *job) trim(ctx context.Context) {
	for _, tag := range j.used {
		// This renews the tag's time, which is all that the engine knows of use.
		_, _ = j.Engine.Output(ctx, "tag", tag, tag)
	}
	if stale := superseded(j.ownImages(ctx), j.used, time.Now()); len(stale) > 0 {
		_, _ = j.Engine.Output(ctx, append([]string{"image", "rm"}, stale...)...)
	}
}

// ownImages describes the cache, as far as the engine will: another process may
// remove an image between the listing and the inspection.
func (j *job) ownImages(ctx context.Context) []details {
	tagged, _ := j.Engine.Output(ctx, "image", "ls", "--quiet", cacheRepository)
	// The classic builder leaves each stage that is not the target without a name.
	stages, _ := j.Engine.Output(ctx, "image", "ls", "--quiet", "--filter", "dangling=true", "--filter", "label=postern.stage=binary")
	ids := slices.Compact(slices.Sorted(strings.FieldsSeq(tagged + " " + stages)))
	output, _ := j.Engine.Output(ctx, append([]string{"image", "inspect"}, ids...)...)
	var images []details
	if json.Unmarshal([]byte(output), &images) != nil {
		return nil
	}
	return images
}

// superseded returns the names to remove, or the IDs of images that have none.
func superseded(images []details, used []string, now time.Time) []string {
	images = slices.Clone(images)
	slices.SortFunc(images, func(a, b details) int { return b.lastUse().Compare(a.lastUse()) })
	inUse := func(ref string) bool { return cacheKind(ref) == "" || slices.Contains(used, ref) }
	var stale []string
	spare := map[string]int{}
	for _, image := range images {
		if slices.ContainsFunc(image.RepoTags, inUse) {
			continue
		}
		names := image.RepoTags
		if len(names) == 0 {
			names = []string{image.ID}
		}
		kind, age := cacheKind(names[0]), now.Sub(image.lastUse())
		spare[kind]++
		if age > maxAge || age > minAge && spare[kind] > maxSpare {
			stale = append(stale, names...)
		}
	}
	return stale
}

// lastUse is when the image was last given a name or, failing that, made.
func (d details) lastUse() time.Time {
	tagged, _ := time.Parse(time.RFC3339, d.Metadata.LastTagTime)
	created, _ := time.Parse(time.RFC3339, d.Created)
	if tagged.After(created) {
		return tagged
	}
	return created
}
