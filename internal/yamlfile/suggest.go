package yamlfile

import "strings"

// Nearest returns the known key that name is a slip of the hand away from, or "".
func Nearest(name string, known []string) string {
	best, bestDistance := "", min(3, len(name)/2+1)
	for _, key := range known {
		if distance := editDistance(strings.ToLower(name), key); distance < bestDistance {
			best, bestDistance = key, distance
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
