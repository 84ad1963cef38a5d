package yamlfile

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// Nearest returns the known key of which name is most likely a typo, or "".
func Nearest(name string, known []string) string {
	best, bestDistance := "", min(3, len(name)/2+1)
	for _, key := range known {
		if distance := levenshtein.ComputeDistance(strings.ToLower(name), key); distance < bestDistance {
			best, bestDistance = key, distance
		}
	}
	return best
}
