package workcopy

import (
	"archive/tar"
	"bytes"
	"compress/zlib"
	"context"
	"encoding/gob"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// forge defines `tree MODE NAME ID ...`, which writes any tree, and `side TREE`, which commits one to a branch.
const forge = `tree() { while [ $# -gt 0 ]; do printf "$1 $2\0$(sed 's/../\\x&/g' <<<$3)"; shift 3; done | git hash-object -t tree -w --literally --stdin; }
side() { git branch -f side $(git commit-tree -p HEAD -m forged $1); }
blob=$(echo planted | git hash-object -w --stdin); hooks=$(tree 40000 hooks $(tree 100755 post-commit $blob))
`

func TestForgedObjectsAreRefused(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string][2]string{
		".git":              {`side $(tree 40000 .git $hooks)`, "hasDotgit"},
		".GIT":              {`side $(tree 40000 .GIT $hooks)`, "hasDotgit"},
		"git~1":             {`side $(tree 40000 git~1 $hooks)`, "hasDotgit"},
		".git and a dot":    {`side $(tree 40000 '.git. ' $hooks)`, "hasDotgit"},
		".git for HFS+":     {`side $(tree 40000 '.g\xe2\x80\x8cit' $hooks)`, "hasDotgit"},
		"a parent":          {`side $(tree 40000 .. $hooks)`, "hasDotdot"},
		"a slash":           {`side $(tree 100644 ../outside $blob)`, "fullPathname"},
		"a link and folder": {`side $(tree 120000 x $(printf .git | git hash-object -w --stdin) 40000 x $hooks)`, "duplicateEntries"},
		"a bad commit":      {`git update-ref refs/heads/side $(printf 'tree %s\nauthor x\ncommitter y\n\n' $(git write-tree) | git hash-object -t commit -w --literally --stdin)`, "fsck"},
		"a submodule's URL": {`printf '[submodule "x"]\npath = x\nurl = -u./run\n' >.gitmodules`, "gitmodulesUrl"},
		"a missing object":  {`echo lost >new; git add new; git commit -qm new; rm .git/objects/$(git rev-parse HEAD:new | sed 's|..|&/|')`, "cannot be read"},
		"a swapped object": {`echo one >new; git add new; git commit -qm new; path() { echo .git/objects/$(sed 's|..|&/|' <<<$1); }
			cp -f $(path $blob) $(path $(git rev-parse HEAD:new))`, "cannot be read"},
		"a million files in an old commit": {`t=$hooks; for i in $(seq 6); do t=$(tree $(for n in $(seq 0 9); do echo 40000 d$n $t; done)); done
			git branch side $(git commit-tree -p $(git commit-tree -m old $t) -m new HEAD^{tree})`, "over 500000 files"},
		"long paths": {`t=$hooks; for i in $(seq 5); do t=$(tree $(for n in $(seq 0 9); do echo 40000 d$n $t; done)); done
			side $(tree 40000 $(printf %03000d 0) $t)`, "paths too long"},
		"a branch on a blob": {`echo $blob >.git/refs/heads/side`, "no commit"},
		"Postern's folder":   {`mkdir -p x/.Postern-Staging; touch x/.Postern-Staging/f`, "never written"},
		"too much to hash":   {`mkdir big; truncate -s 3G big/sparse`, `add "big" to .gitignore`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := copied(t, repo)
			w.agent(forge + tt[0])
			before := w.yours()
			wantError(t, w.tryApply(), tt[1])
			same(t, "your folder", w.yours(), before)
			same(t, "what lies beside it, and what git finds wrong", w.you(`ls ..; git fsck --strict --no-dangling; test ! -e .git/hooks/post-commit`), "folder\nsandbox\nstate")
		})
	}
}

// hostile has the copy answer as the real server would, but for what edit makes of a survey, and pack of a pack.
func (w *world) hostile(edit func(*checkout.Survey), pack func(io.Writer) error) {
	honest := w.Dial
	w.Dial = func(ctx context.Context) (io.ReadWriteCloser, error) {
		return connectTo(func(stream io.ReadWriter) {
			inner, _ := honest(ctx)
			defer func() { _ = inner.Close() }()
			server, in, out := checkout.NewConn(inner), gob.NewDecoder(stream), gob.NewEncoder(stream)
			for name := ""; in.Decode(&name) == nil; {
				var parts checkout.SurveyRequest
				var packRequest checkout.PackRequest
				var get checkout.GetRequest
				_ = in.Decode(map[string]any{"survey": &parts, "pack": &packRequest, "get": &get}[name])
				_ = in.Decode(&struct{ End bool }{})
				var result any = true
				switch {
				case name == "survey":
					surveys, _ := checkout.OpSurvey.Call(server, parts)
					edit(&surveys[0])
					result = surveys
				case pack != nil:
					_ = pack(chunks{out})
				default:
					_, _ = checkout.OpPack.Stream(server, packRequest, nil, func(r io.Reader) error { _, err := io.Copy(chunks{out}, r); return err })
				}
				_, _ = out.Encode(struct{ End bool }{true}), out.Encode(result)
			}
		})
	}
}

type chunks struct{ *gob.Encoder }

func (c chunks) Write(p []byte) (int, error) { return len(p), c.Encode(struct{ Data []byte }{p}) }

func TestAServerThatLiesIsRefused(t *testing.T) {
	t.Parallel()
	const bomb = `t=$(tree 100644 f $blob); for i in $(seq 6); do t=$(tree $(for n in 0 1 2 3 4 5 6 7 8 9; do echo 40000 d$n $t; done)); done; echo $t`
	for name, tt := range map[string]struct {
		script string
		edit   func(s *checkout.Survey, output checkout.OID)
		want   string
	}{
		"an option for an ID":   {"", func(s *checkout.Survey, _ checkout.OID) { s.Files = "--output=../outside" }, "malformed object"},
		"a name that climbs":    {"", func(s *checkout.Survey, _ checkout.OID) { s.Branches["../../hooks/x"] = s.Head }, "malformed name"},
		"a second line of refs": {"", func(s *checkout.Survey, _ checkout.OID) { s.Branches["x\ndelete refs/heads/main"] = s.Head }, "malformed name"},
		"another tree for HEAD": {"echo $hooks", func(s *checkout.Survey, tree checkout.OID) { s.Committed = tree }, "no commit"},
		"a million files":       {bomb, func(s *checkout.Survey, tree checkout.OID) { s.Files = tree }, "over 500000 files and folders more than you have"},
		"one large blob many times": {`b=$(head -c 9000000 /dev/zero | git hash-object -w --stdin); (git ls-tree HEAD; for n in $(seq 300); do printf '100644 blob %s\tf%s\n' $b $n; done) | git mktree`,
			func(s *checkout.Survey, tree checkout.OID) { s.Files = tree }, "more than 2 GiB"},
		"endless branches": {"", func(s *checkout.Survey, _ checkout.OID) {
			for i := range 2 * maxRefs {
				s.Branches[fmt.Sprint(i)] = s.Head
			}
		}, "over 10000 branches"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := copied(t, repo)
			output := checkout.OID(w.agent(forge + tt.script))
			w.hostile(func(s *checkout.Survey) { tt.edit(s, output) }, nil)
			w.refusedApply(tt.want)
		})
	}
}

func TestAPackWithoutEndIsRefused(t *testing.T) {
	defer func(limit int64) { maxPack = limit }(maxPack)
	maxPack = 4 << 20
	w := copied(t, repo)
	w.agent(`echo work >>a`)
	var sent int
	w.hostile(func(*checkout.Survey) {}, func(to io.Writer) error {
		// One blob that claims a terabyte, which git reads as a stream.
		_, err := to.Write([]byte("PACK\x00\x00\x00\x02\x00\x00\x00\x01\xb0\x80\x80\x80\x80\x80\x02"))
		deflated, _ := zlib.NewWriterLevel(to, zlib.NoCompression)
		for ; err == nil && sent < 1<<30; sent += 1 << 16 {
			_, err = deflated.Write(make([]byte, 1<<16))
		}
		return err
	})
	packs := w.you(`ls .git/objects/pack .git/postern`)
	w.refusedApply("which is the limit")
	same(t, "what is left of it", w.you(`ls .git/objects/pack .git/postern`), packs)
	if sent > 8<<20 {
		t.Errorf("%d bytes were taken", sent)
	}
}

func TestAForgedArchiveStaysInTheTarget(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	var archive bytes.Buffer
	writer := tar.NewWriter(&archive)
	for _, header := range []tar.Header{
		{Name: "out/../../escaped"}, {Name: "other/../.git/hooks/pre-commit"}, {Name: "out/git~1/config"}, {Name: "/tmp/fine", Mode: 0o4755},
		{Name: "out/device", Typeflag: tar.TypeChar},
	} {
		check(t, writer.WriteHeader(&header))
	}
	w.hostile(nil, func(to io.Writer) error { _, err := to.Write(archive.Bytes()); return err })
	before := w.yours()
	wantError(t, w.CopyOut(t.Context(), "out", w.Folder), "neither a file")
	before["out/tmp/fine"] = "-rwxr-xr-x "
	same(t, "your folder", w.yours(), before)
	w.you(`test ! -e ../escaped -a ! -e .git/hooks/pre-commit`)
}

func TestNothingOfTheAgentsRuns(t *testing.T) {
	t.Parallel()
	const plant = `run="touch $PWD/../ran; cat"; printf '#!/bin/sh\n%s\n' "touch $PWD/../ran" >../program; chmod +x ../program
`
	w := copied(t, repo+plant+`for key in filter.f.clean filter.f.smudge diff.d.textconv diff.d.command merge.m.driver; do git config $key "$run"; done
		git config core.hooksPath hooks`)
	ranNothing := func(when string) {
		t.Helper()
		if _, err := os.Stat(filepath.Join(w.dir, "ran")); err == nil {
			t.Fatalf("a program ran %s", when)
		}
	}
	w.agent(plant + `mkdir hooks; for hook in reference-transaction post-index-change post-checkout post-merge pre-auto-gc; do cp ../program hooks/$hook; cp ../program .git/hooks/$hook; done
		echo '* diff=d merge=m' >.gitattributes; echo '* filter=own' >.git/info/attributes; echo agent >>a
		for key in core.fsmonitor filter.own.clean filter.own.smudge filter.own.process core.pager core.alternateRefsCommand; do git config $key "$run"; done
		git config core.worktree ../../folder`)
	w.apply()
	w.agent(`sed -i 1s/$/-agent/ b`)
	w.you(`sed -i 5s/$/-yours/ b`)
	wantText(t, w.diff(DiffOptions{}), "+b 1-agent")
	w.apply()
	w.sync()
	w.undo()
	ranNothing("at all")

	for _, attributes := range []string{`* filter=f`, `*.later filter=f`, "[attr]m filter=f\nb m"} {
		w.agent(fmt.Sprintf(`printf '%s\n' >.gitattributes`, attributes))
		wantError(t, w.tryApply(), `your git filter "f"`)
		ranNothing("for " + attributes)
	}
	w.you(`git hash-object --path=b --stdin </dev/null; echo 'b filter=f' >.git/info/attributes; git hash-object b`)
	if _, err := os.Stat(filepath.Join(w.dir, "ran")); err != nil {
		t.Error("the planted filter does not work")
	}
}

func TestYourOwnFilterIsKept(t *testing.T) {
	t.Parallel()
	w := copied(t, `git init -qb main; for side in clean smudge; do git config filter.crypt.$side 'tr a-z n-za-m'; done
		echo '*.enc filter=crypt' >.gitattributes; echo clear-line >a.enc; git add -A; git commit -qm first; echo clear-line >>a.enc`)
	w.wantNowhere("clear-line")
	w.agent(`echo zber >>a.enc`)
	w.roundTrip()
	same(t, "your file", w.you(`tail -n 1 a.enc`), "more")
	w.agent(`: >.gitattributes`)
	w.refusedApply(`your git filter "crypt"`)
}

func TestTheAgentsTextCannotSteerATerminal(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`bad=$'\e]52;c;x\a\r\u202e\x9b'; echo "$bad" >"n$bad"$'\nA forged'; mkdir .vscode; echo 1 >".vscode/$bad"; git add -A; git commit -qm "$bad"; git branch $'b\u202e\xc2\x9b'; echo "$bad" >"c$bad"`)
	w.you(`echo mine >$'c\e]52;c;x\a\r\u202e\x9b'`)
	text := w.diff(DiffOptions{}) + w.diff(DiffOptions{Stat: true}) + w.tryApply().Error()
	w.you(`rm c*`)
	text += w.roundTrip().Describe()
	if strings.ContainsAny(text, "\x1b\a\r\u202e\u009b") || strings.Contains(text, "\nA forged") || !strings.Contains(text, `\u001b]52`) {
		t.Errorf("got %q", text)
	}
	same(t, "your files", filesOf(t, w.Folder), filesOf(t, w.sandbox))
}

func TestAPlantedRepositoryIsNotObeyed(t *testing.T) {
	t.Parallel()
	w := copied(t, `echo 1 >a`)
	w.agent(`git init -q --bare --template= .; touch objects/x refs/x; git config -f config core.bare false; git config -f config core.worktree .
		git config -f config filter.f.clean "touch $PWD/../ran"; echo '* filter=f' >.gitattributes`)
	wantText(t, strings.Join(w.apply().Runs, "\n"), "HEAD (git may take")
	_, _ = w.Changes(t.Context())
	w.you(`test -e config -a ! -e ../ran`)
}
