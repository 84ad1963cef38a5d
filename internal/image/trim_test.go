package image

import (
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func TestSuperseded(t *testing.T) {
	now := time.Now()
	aged := func(age time.Duration, tags ...string) details {
		image := details{ID: "sha256:1", RepoTags: tags, Created: "2020-01-01T00:00:00Z"}
		image.Metadata.LastTagTime = now.Add(-age).Format(time.RFC3339Nano)
		return image
	}
	// series returns one image more than maxSpare, the oldest first.
	series := func(age time.Duration) (images []details) {
		for i := range maxSpare + 1 {
			images = append(images, aged(age-time.Duration(i)*time.Second, fmt.Sprint("postern-cache:agent-", i)))
		}
		return images
	}
	tests := []struct {
		name   string
		images []details
		want   []string
	}{
		{"old", []details{aged(2*maxAge, "postern-cache:agent-a")}, []string{"postern-cache:agent-a"}},
		{"old without a name", []details{aged(2 * maxAge)}, []string{"sha256:1"}},
		{"old but a sandbox's", []details{aged(2*maxAge, "postern-cache:agent-a", "postern-shop-agent:latest")}, nil},
		{"old but just used", []details{aged(2*maxAge, "postern-cache:debian-used")}, nil},
		{"another's", []details{aged(2*maxAge, "postern-cache-of-mine:a")}, nil},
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
