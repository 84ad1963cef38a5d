package checkout

import (
	"context"
	"iter"
	"slices"
	"strings"
)

// Index is the content of a git index. It stays as git lists it, since most commands look at little of it.
type Index struct {
	// records are of the form "MODE ID STAGE\tPATH", sorted by path.
	records []string
	// pathAt is where in a record the path starts, past the subfolder.
	pathAt int
}

func (r *Repo) readIndex(ctx context.Context) (Index, error) {
	records, err := r.Git(r.limited("ls-files", "--stage", "-z")...).Records(ctx)
	return Index{records, len(ModeFile+" ") + len(r.EmptyTree()) + len(" 0\t") + len(r.Prefix)}, err
}

func parseEntry(record string) Entry {
	mode, rest, _ := strings.Cut(record, " ")
	oid, _, _ := strings.Cut(rest, " ")
	return Entry{mode, OID(oid)}
}

// Len counts the entries.
func (x Index) Len() int { return len(x.records) }

// Get returns the entry at path, if any.
func (x Index) Get(path string) Entry {
	at, found := slices.BinarySearchFunc(x.records, path, func(record, path string) int { return strings.Compare(record[x.pathAt:], path) })
	if !found {
		return Entry{}
	}
	return parseEntry(x.records[at])
}

// All yields each path with its entry.
func (x Index) All() iter.Seq2[string, Entry] {
	return func(yield func(string, Entry) bool) {
		for _, record := range x.records {
			if !yield(record[x.pathAt:], parseEntry(record)) {
				return
			}
		}
	}
}

// Paths returns those of the entries whose modes start with mode, or of all for "".
func (x Index) Paths(mode string) (paths []string) {
	for _, record := range x.records {
		if strings.HasPrefix(record, mode) {
			paths = append(paths, record[x.pathAt:])
		}
	}
	return slices.Compact(paths) // a conflict has several entries
}
