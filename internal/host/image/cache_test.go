package image

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func TestSuperseded(t *testing.T) {
	now := time.Now()
	aged := func(age time.Duration, tags ...string) image {
		return image{id: "sha256:1", names: tags, touched: now.Add(-age)}
	}
	// series returns one image more than maxSpare, the oldest first.
	series := func(age time.Duration) (images []image) {
		for i := range maxSpare + 1 {
			images = append(images, aged(age-time.Duration(i)*time.Second, fmt.Sprint("postern-cache:agent-", i)))
		}
		return images
	}
	tests := []struct {
		name   string
		images []image
		want   []string
	}{
		{"old", []image{aged(2*maxAge, "postern-cache:agent-a")}, []string{"postern-cache:agent-a"}},
		{"old without a name", []image{aged(2 * maxAge)}, []string{"sha256:1"}},
		{"old but a sandbox's", []image{aged(2*maxAge, "postern-cache:agent-a", "postern-shop-agent:latest")}, nil},
		{"old but just used", []image{aged(2*maxAge, "postern-cache:debian-used")}, nil},
		{"another's", []image{aged(2*maxAge, "postern-cache-of-mine:a")}, nil},
		{"too many", append(series(2*minAge), aged(3*minAge, "postern-cache:gateway-a")), []string{"postern-cache:agent-0"}},
		{"too many but new", series(minAge / 2), nil},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			if diff := cmp.Diff(test.want, superseded(test.images, []string{"postern-cache:debian-used"}, now)); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
		})
	}
}

// Nothing is removed by age here, as other tests share the cache.
func TestSupersededOnTheEngine(t *testing.T) {
	f := newFixture(t)
	job := &job{Builder: f.Builder}
	built, err := job.buildUserBase(t.Context(), Spec{Name: f.name, Build: folder(t, map[string]string{"Dockerfile": "FROM scratch\nLABEL test=" + f.name})})
	if err != nil {
		t.Fatal(err)
	}
	defer f.docker("image", "rm", built.ref)
	staleAfter := func(wait time.Duration) bool {
		return slices.Contains(superseded(job.ownImages(t.Context()), nil, time.Now().Add(wait)), built.ref)
	}
	if staleAfter(2 * maxAge) {
		t.Error("a sandbox's image is stale")
	}
	f.docker("image", "rm", builtName(f.name))
	if now, later := staleAfter(0), staleAfter(2*maxAge); now || !later {
		t.Errorf("an unused image is stale now: %v, and later: %v", now, later)
	}
}
