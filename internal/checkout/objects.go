package checkout

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// The bounds of the work that can come out of a sandbox at once.
const (
	MaxBytes = 2 << 30
	MaxPaths = 500_000
)

// Git's modes of what a tree holds.
const (
	ModeFile       = "100644"
	ModeExecutable = "100755"
	ModeLink       = "120000"
	ModeSubmodule  = "160000"
	ModeTree       = "040000"
)

// Entry is what a tree or an index holds at a path. The zero Entry is nothing.
type Entry struct {
	Mode string
	OID  OID
}

func entryOf(mode, oid string) Entry {
	if mode == "000000" {
		return Entry{}
	}
	return Entry{mode, OID(oid)}
}

// Exists reports whether there is anything at the path.
func (e Entry) Exists() bool { return e.Mode != "" }

// IsFile reports whether e is a regular file.
func (e Entry) IsFile() bool { return e.Mode == ModeFile || e.Mode == ModeExecutable }

// IsBlob reports whether e is a regular file or a link.
func (e Entry) IsBlob() bool { return e.IsFile() || e.Mode == ModeLink }

// Change is a path whose entry differs between two trees.
type Change struct {
	Path     string
	From, To Entry
}

// Paths returns those of changes.
func Paths(changes []Change) []string {
	paths := make([]string, len(changes))
	for i, change := range changes {
		paths[i] = change.Path
	}
	return paths
}

// Only returns the changes that keep accepts.
func Only(changes []Change, keep func(Change) bool) []Change {
	return slices.DeleteFunc(slices.Clone(changes), func(c Change) bool { return !keep(c) })
}

// Diff returns the changes that lead from one tree to another.
func (r *Repo) Diff(ctx context.Context, from, to OID) (changes []Change, _ error) {
	if from == to {
		return nil, nil
	}
	diff := r.WithoutIndex().Git("diff-tree", "-r", "-z", "--raw", "--no-abbrev", "--no-renames", "--ignore-submodules=none", string(from), string(to))
	err := diff.Stream(ctx, func(output *bufio.Reader) error {
		for count, size := 0, 0; count <= MaxPaths && size <= maxOutput; count++ {
			head, err := output.ReadString(0)
			if err == io.EOF {
				return nil
			}
			path, err := output.ReadString(0)
			if err != nil {
				return err
			}
			size += len(path)
			fields := strings.Fields(head[1:])
			changes = append(changes, Change{path[:len(path)-1], entryOf(fields[0], fields[2]), entryOf(fields[1], fields[3])})
		}
		return fmt.Errorf("more than %d files have changed, which is the limit", MaxPaths)
	})
	return changes, err
}

// Edit returns tree with each change's To at its path. It takes time for the changes, not for the tree.
func (r *Repo) Edit(ctx context.Context, tree OID, changes []Change) (OID, error) {
	if len(changes) == 0 {
		return tree, nil
	}
	var script strings.Builder
	script.WriteString("commit refs/postern/scratch\ncommitter Postern <> 0 +0000\ndata 0\n")
	if tree != r.EmptyTree() {
		fmt.Fprintf(&script, "M %s %s \"\"\n", ModeTree, tree)
	}
	for _, change := range changes {
		if !change.To.Exists() {
			fmt.Fprintf(&script, "D %s\n", Quote(change.Path))
		}
	}
	for _, change := range changes {
		if change.To.Exists() {
			fmt.Fprintf(&script, "M %s %s %s\n", change.To.Mode, change.To.OID, Quote(change.Path))
		}
	}
	script.WriteString("ls \"\"\n\nreset refs/postern/scratch\n") // the ref is never written
	edit := r.With("GIT_CONFIG_PARAMETERS='core.ignoreCase=false'").Git("fast-import", "--quiet")
	listing, err := edit.Reading(strings.NewReader(script.String())).Output(ctx)
	if fields := strings.Fields(listing); len(fields) == 3 {
		return OID(fields[2]), err
	}
	return r.EmptyTree(), err
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// Quote spells a path, or a value of the configuration, for git to read from a line.
func Quote(text string) string { return `"` + quoter.Replace(text) + `"` }

// Object describes one of git's objects. Type is "" if it is missing.
type Object struct {
	OID  OID
	Type string
	Size int64
}

func parseObject(line string) Object {
	fields := strings.Fields(line)
	if len(fields) != 3 {
		return Object{}
	}
	size, _ := strconv.ParseInt(fields[2], 10, 64) // git wrote it
	return Object{OID(fields[0]), fields[1], size}
}

// Describe returns an Object for each of names, which are IDs or revisions.
func (r *Repo) Describe(ctx context.Context, names []OID) ([]Object, error) {
	if len(names) == 0 {
		return nil, nil
	}
	return describe(ctx, Given(r.Git("cat-file", "--batch-check", "--buffer"), names, "\n"))
}

// AllObjects describes every object that r has.
func (r *Repo) AllObjects(ctx context.Context) ([]Object, error) {
	return describe(ctx, r.Git("cat-file", "--batch-check", "--buffer", "--batch-all-objects"))
}

func describe(ctx context.Context, catFile Command) ([]Object, error) {
	lines, err := catFile.Lines(ctx)
	objects := make([]Object, len(lines))
	for i, line := range lines {
		objects[i] = parseObject(line)
	}
	return objects, err
}

// Existing returns the IDs of those of names that r has.
func (r *Repo) Existing(ctx context.Context, names []OID) (existing []OID, _ error) {
	objects, err := r.Describe(ctx, slices.DeleteFunc(slices.Clone(names), func(o OID) bool { return o == "" }))
	for _, object := range objects {
		if object.Type != "" {
			existing = append(existing, object.OID)
		}
	}
	slices.Sort(existing)
	return slices.Compact(existing), err
}

// Read calls each with the content of every object of oids that exists, in order.
func (r *Repo) Read(ctx context.Context, oids []OID, each func(Object, io.Reader) error) error {
	if len(oids) == 0 {
		return nil
	}
	return Given(r.Git("cat-file", "--batch", "--buffer"), oids, "\n").Stream(ctx, func(output *bufio.Reader) error {
		for range oids {
			line, err := output.ReadString('\n')
			if err != nil {
				return err
			}
			object := parseObject(line)
			if object.Type == "" {
				continue
			}
			content := &io.LimitedReader{R: output, N: object.Size}
			if err := each(object, content); err != nil {
				return err
			}
			if _, err := output.Discard(int(content.N) + 1); err != nil {
				return err
			}
		}
		return nil
	})
}

// Reachable lists the objects that wants need and haves do not, each as a line "ID" or
// "ID PATH". It fails if one is missing, unless a partial clone's remote has promised it.
func (r *Repo) Reachable(ctx context.Context, wants, haves []OID) ([]string, error) {
	args := []string{"rev-list", "--objects", "--stdin"}
	if r.IsPartial() {
		args = append(args, "--missing=allow-promisor")
	}
	return Given(r.Git(args...), revisions(wants, haves), "\n").Lines(ctx)
}

func revisions(wants, haves []OID) []OID {
	all := slices.Clone(wants)
	for _, have := range haves {
		all = append(all, "^"+have)
	}
	return slices.DeleteFunc(all, func(o OID) bool { return o == "" || o == "^" })
}

// IDs returns those of Reachable's lines.
func IDs(lines []string) []OID {
	ids := make([]OID, len(lines))
	for i, line := range lines {
		id, _, _ := strings.Cut(line, " ")
		ids[i] = OID(id)
	}
	return ids
}

// IsPartial reports whether r is a partial clone, which lacks objects that a remote has.
func (r *Repo) IsPartial() bool {
	return len(r.Config.Names("remote", "promisor")) > 0 || r.Config.Get("extensions.partialclone") != ""
}

// CheckSize fails if the objects come to more than MaxBytes.
func CheckSize(objects []Object) error {
	var total int64
	for _, object := range objects {
		total += object.Size
		if total > MaxBytes {
			return ErrTooLarge
		}
	}
	return nil
}

// ErrTooLarge refuses work past MaxBytes.
var ErrTooLarge = fmt.Errorf("the changes come to more than %d GiB, which is the limit", MaxBytes>>30)

// FilterOf returns the filter that the attributes select for each of paths that has one.
// The flags are those of git check-attr.
func (r *Repo) FilterOf(ctx context.Context, paths []string, flags ...string) (map[string]string, error) {
	filters := map[string]string{}
	if len(paths) == 0 {
		return filters, nil
	}
	check := r.Git(slices.Concat([]string{"check-attr", "-z", "--stdin"}, flags, []string{"filter"})...)
	records, err := Given(check, r.fromTop(paths), "\x00").Records(ctx)
	for ; len(records) >= 3; records = records[3:] {
		if value := records[2]; value != "unspecified" && value != "unset" {
			filters[strings.TrimPrefix(records[0], r.Prefix)] = value
		}
	}
	return filters, err
}

// fromTop spells paths from the top of the work tree.
func (r *Repo) fromTop(paths []string) []string {
	full := make([]string, len(paths))
	for i, path := range paths {
		full[i] = r.Prefix + path
	}
	return full
}
