package workcopy

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"slices"

	"github.com/postern-sandbox/postern/internal/checkout"
)

const (
	// maxDepth bounds how deep folders may lie in each other.
	maxDepth = 1000
	// bytesPerPath, times the limit on files, bounds the length of all their paths together.
	bytesPerPath = 500
)

// folderTree is a tree object.
type folderTree struct {
	subtrees []subtree
	// paths counts its entries, and pathBytes the length of their names. Once depth is set, both cover all below it.
	paths, pathBytes, depth int
}

type subtree struct {
	id         checkout.OID
	nameLength int
}

// forest holds the trees that have been read.
type forest map[checkout.OID]*folderTree

// read adds the trees at roots and all below them, one level at a time.
func (f forest) read(ctx context.Context, r *checkout.Repo, roots ...checkout.OID) error {
	for level := 0; len(roots) > 0 && level <= maxDepth; level++ {
		roots = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(roots))), func(id checkout.OID) bool { return f[id] != nil })
		var next []checkout.OID
		err := r.Read(ctx, roots, func(object checkout.Object, content io.Reader) error {
			if object.Type != "tree" {
				return nil
			}
			raw, err := io.ReadAll(content)
			f[object.OID] = parseTree(raw, len(object.OID)/2)
			for _, below := range f[object.OID].subtrees {
				next = append(next, below.id)
			}
			return err
		})
		if err != nil {
			return err
		}
		roots = next
	}
	return nil
}

// check fails if a tree stands for more than limit files and folders. A dozen small
// trees can stand for a trillion, and git would try to hold them all in memory.
func (f forest) check(limit int) error {
	for _, tree := range f {
		if !tree.unfold(f, limit, 0) {
			return fmt.Errorf("it has a commit with over %d files and folders more than you have, or with paths too long or over %d folders deep, which are the limits",
				checkout.MaxPaths, maxDepth)
		}
	}
	return nil
}

// parseTree reads entries of the form MODE SPACE NAME NUL HASH, which git has checked.
func parseTree(raw []byte, hashSize int) *folderTree {
	tree := &folderTree{}
	for {
		head, rest, found := bytes.Cut(raw, []byte{0})
		if !found || len(rest) < hashSize {
			return tree
		}
		mode, name, _ := bytes.Cut(head, []byte(" "))
		tree.paths++
		tree.pathBytes += len(name)
		if bytes.HasPrefix(bytes.TrimLeft(mode, "0"), []byte("4")) {
			tree.subtrees = append(tree.subtrees, subtree{checkout.OID(hex.EncodeToString(rest[:hashSize])), len(name)})
		}
		raw = rest[hashSize:]
	}
}

// unfold reports whether t, which lies level folders deep, is within the limits.
func (t *folderTree) unfold(trees forest, limit, level int) bool {
	if t.depth == 0 && level < maxDepth {
		t.depth = 1
		for _, entry := range t.subtrees {
			below := trees[entry.id]
			if below == nil {
				continue // a partial clone lacks it
			}
			if !below.unfold(trees, limit, level+1) {
				return false
			}
			t.paths += below.paths
			t.pathBytes += below.pathBytes + below.paths*(entry.nameLength+1)
			t.depth = max(t.depth, below.depth+1)
		}
	}
	return t.depth > 0 && t.paths <= limit && t.pathBytes <= limit*bytesPerPath && level+t.depth <= maxDepth
}
