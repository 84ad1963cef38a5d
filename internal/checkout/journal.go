package checkout

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/postern-sandbox/postern/internal/atomicfile"
)

const (
	// reserveName is a file in the staging folder. It holds the space that the rest of a move needs.
	reserveName = "reserve"
	// lockWindow is how soon after its start a git command has taken its locks.
	lockWindow = 10 * time.Second
	// keptSuffix is added to the name of a file that was changed while a move was under way.
	keptSuffix = ".postern-kept"
)

// ErrHalfDone says that the journal has been written, and could not be carried out to its end.
var ErrHalfDone = errors.New("a change of the files is half done, and the next command tries to finish it")

// journal lists the moves that have been decided on. Every step of it can be repeated.
type journal struct {
	Prefix string
	Steps  []step
}

type step struct {
	Move
	// Stamps are those of the files that may be replaced or deleted.
	Stamps map[string]stamp
}

// stamp tells whether a file is still the one that was looked at.
type stamp struct {
	Inode          uint64
	Size, Modified int64
}

func stampOf(info fs.FileInfo) stamp {
	return stamp{info.Sys().(*syscall.Stat_t).Ino, info.Size(), info.ModTime().UnixNano()}
}

// StateDir is Postern's folder in the git folder.
func (r *Repo) StateDir() string { return filepath.Join(r.GitDir, "postern") }

func (r *Repo) journalFile() string { return filepath.Join(r.StateDir(), "journal") }

// commit sets space aside and writes the journal, after which there is no way back.
func (r *Repo) commit(j journal, staging string) error {
	const block = 4096
	reserve, folders := 256<<10, map[string]bool{}
	for _, s := range j.Steps {
		for _, change := range s.Files {
			for dir := path.Dir(change.Path); dir != "."; dir = path.Dir(dir) {
				folders[dir] = true
			}
		}
		reserve += 4*block*len(s.Refs) + 512*len(s.Index)
		if info, err := os.Stat(filepath.Join(r.GitDir, "index")); err == nil && len(s.Index) > 0 {
			reserve += int(info.Size())
		}
	}
	var encoded bytes.Buffer
	err := errors.Join(
		os.WriteFile(filepath.Join(staging, reserveName), make([]byte, reserve+block*len(folders)), 0o600),
		gob.NewEncoder(&encoded).Encode(j),
		os.MkdirAll(r.StateDir(), 0o777))
	if err != nil {
		return err
	}
	if err := atomicfile.Write(r.journalFile(), encoded.Bytes(), 0o644); err != nil {
		return errors.Join(err, os.RemoveAll(r.journalFile()))
	}
	return nil
}

// Recover finishes the moves that the journal holds, if any, or else clears away the
// preparations of an interrupted one. r must be locked. A file that was changed meanwhile
// gets another name, and a ref stays as it is; kept describes each.
func (r *Repo) Recover(ctx context.Context, open Opener) (kept []string, _ error) {
	encoded, err := os.ReadFile(r.journalFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, os.RemoveAll(filepath.Join(r.Dir(), stagingName))
	}
	var j journal
	if err == nil {
		err = gob.NewDecoder(bytes.NewReader(encoded)).Decode(&j)
	}
	if err == nil && j.Prefix != r.Prefix {
		err = fmt.Errorf("it is for the folder %q: run `postern diff` there", "/"+j.Prefix)
	}
	if err == nil {
		kept, err = r.finish(ctx, j, open)
	}
	if err != nil {
		return kept, fmt.Errorf("%w (%s): %w", ErrHalfDone, r.journalFile(), err)
	}
	return kept, errors.Join(atomicfile.Remove(r.journalFile()), os.RemoveAll(filepath.Join(r.Dir(), stagingName)))
}

func (r *Repo) finish(ctx context.Context, j journal, open Opener) (kept []string, _ error) {
	root, err := os.OpenRoot(r.Dir())
	if err != nil {
		return nil, err
	}
	defer func() { _ = root.Close() }()
	if err := root.RemoveAll(path.Join(stagingName, reserveName)); err != nil {
		return nil, err
	}
	for i, s := range j.Steps {
		part, err := open(ctx, s.Part)
		if err != nil {
			return kept, err
		}
		files := placer{root: root, step: s, staging: path.Join(stagingName, strconv.Itoa(i), part.Prefix)}
		err = files.place(part.disk())
		kept = append(kept, files.kept...)
		if err != nil {
			return kept, err
		}
		overtaken, err := part.finishGit(ctx, s.Move, filepath.Join(r.Dir(), stagingName, "git-began"))
		for _, ref := range overtaken {
			kept = append(kept, fmt.Sprintf("%s was moved meanwhile, and stays as it is", ref.Name))
		}
		if err != nil {
			return kept, err
		}
	}
	return kept, nil
}

// finishGit changes the index and the refs. The file marker exists while git is at work,
// so that the locks of a git that was killed can be told from those of the user's own.
func (r *Repo) finishGit(ctx context.Context, move Move, marker string) (overtaken []RefChange, err error) {
	if began, err := os.Stat(marker); err == nil {
		r.removeStaleLocks(move, began.ModTime())
	}
	pending, overtaken, err := r.pendingRefs(ctx, move.Refs)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(marker), 0o700), os.WriteFile(marker, nil, 0o600)); err != nil {
		return nil, err
	}
	for attempt := 1; ; attempt++ { // an editor's `git status` holds the index for a moment
		err = r.Stage(ctx, move.Index)
		if err == nil || attempt == 20 {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	if err == nil {
		err = r.UpdateRefs(ctx, pending...)
	}
	if err == nil && move.SwitchTo != "" {
		err = r.Git("symbolic-ref", "HEAD", "refs/heads/"+move.SwitchTo).Run(ctx)
	}
	return overtaken, errors.Join(err, os.Remove(marker))
}

func (r *Repo) removeStaleLocks(move Move, began time.Time) {
	time.Sleep(min(time.Second, time.Until(began.Add(time.Second)))) // a git that outlived Postern ends by itself
	for _, lock := range r.lockFiles(move) {
		if info, err := os.Lstat(lock); err == nil && !info.ModTime().Before(began) && info.ModTime().Before(began.Add(lockWindow)) {
			_ = os.Remove(lock) // if it stays, git names it
		}
	}
}

// placer puts one step's files in place. Its paths start at the outermost work tree.
type placer struct {
	root    *os.Root
	step    step
	staging string
	kept    []string
}

func (p *placer) place(disk disk) error {
	for _, change := range p.step.Files {
		if change.To.IsBlob() {
			continue
		}
		if info, _ := disk.Lstat(change.Path); info != nil && stampOf(info) == p.step.Stamps[change.Path] {
			if err := p.root.Remove(path.Join(p.step.Part, change.Path)); err != nil {
				return err
			}
		}
		if !change.To.Exists() {
			p.removeEmptyFolders(change.Path)
		}
	}
	for _, change := range p.step.Files {
		if err := p.put(change); err != nil {
			return err
		}
	}
	return nil
}

// removeEmptyFolders removes those at and above a path of the step, as git does.
func (p *placer) removeEmptyFolders(name string) {
	for ; name != "."; name = path.Dir(name) {
		full := path.Join(p.step.Part, name)
		if info, err := p.root.Lstat(full); err == nil && (!info.IsDir() || p.root.Remove(full) != nil) {
			return
		}
	}
}

func (p *placer) put(change Change) error {
	name, staged := path.Join(p.step.Part, change.Path), path.Join(p.staging, change.Path)
	if change.To.Mode == ModeSubmodule {
		return p.makeFolder(name)
	}
	if _, err := p.root.Lstat(staged); !change.To.Exists() || errors.Is(err, fs.ErrNotExist) {
		return nil // it is in place already
	}
	if err := p.makeFolder(path.Dir(name)); err != nil {
		return err
	}
	if info, err := p.root.Lstat(name); err == nil && stampOf(info) != p.step.Stamps[change.Path] {
		if err := p.clear(name, info); err != nil {
			return err
		}
	}
	return p.root.Rename(staged, name)
}

// makeFolder makes name a real folder, and each of its parents.
func (p *placer) makeFolder(name string) error {
	if name == "." {
		return nil
	}
	if err := p.makeFolder(path.Dir(name)); err != nil {
		return err
	}
	if info, err := p.root.Lstat(name); err == nil && info.IsDir() {
		return nil
	} else if err == nil {
		if err := p.clear(name, info); err != nil {
			return err
		}
	}
	return p.root.Mkdir(name, 0o777)
}

// clear frees a name that is unexpectedly taken. It deletes empty folders, and renames anything else.
func (p *placer) clear(name string, info fs.FileInfo) error {
	if info.IsDir() && p.holdsOnlyFolders(name) {
		return p.root.RemoveAll(name)
	}
	aside := name + keptSuffix
	for n := 2; ; n++ {
		if _, err := p.root.Lstat(aside); err != nil {
			break
		}
		aside = fmt.Sprint(name, keptSuffix, n)
	}
	p.kept = append(p.kept, fmt.Sprintf("%q was changed meanwhile, and that version is kept as %q", name, aside))
	return p.root.Rename(name, aside)
}

func (p *placer) holdsOnlyFolders(name string) bool {
	return fs.WalkDir(p.root.FS(), name, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			return fs.ErrExist
		}
		return err
	}) == nil
}
