package workcopy

import (
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestApplyKeepsCommitsAndWhatIsUncommitted(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`echo staged >>b; git add b; echo notes >notes; chmod 600 a; mkdir dir; echo 1 >dir/f; echo 1 >file; ln -s src link`)
	w.agent(`git switch -qc side; echo side >s; git add s; git commit -qm side s; git switch -q main; echo agent >>a; git commit -qm agent a
		git stash -q; git merge -q --no-edit side; git stash pop -q --index; echo loose >>src/c; chmod +x src/c
		rm -r dir file link; echo 2 >dir; mkdir file link; echo 2 >file/f; echo 2 >link/f`)
	wantText(t, w.diff(DiffOptions{}), "commit ", " agent\n", "branch side", "+++ b/src/c", "+loose")
	wantText(t, w.diff(DiffOptions{Stat: true}), "src/c", "mode change")
	same(t, "the files of a diff of some paths", regexp.MustCompile(`(?m)^diff.*`).FindAllString(w.diff(DiffOptions{Paths: []string{"src"}}), -1), []string{"diff --git a/src/c b/src/c"})
	same(t, "the changes", w.changes(), "3 commits, 9 files, 1 other branch")
	w.roundTrip()
	w.agent(`chmod 600 a`)
	same(t, "your folder", w.yours(), w.agents())

	w.agent(`echo again >>a; git commit -qm again a`)
	same(t, "the second round", w.apply().String(), "1 commit, 1 file")
	same(t, "your HEAD", w.you(`git rev-parse HEAD`), w.agent(`git rev-parse HEAD`))
}

func TestApplyMergesWhenYouHaveMovedOn(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`sed -i 1s/$/-agent/ a; git commit -qam agent; sed -i 1s/$/-agent/ b`)
	w.you(`sed -i 5s/$/-yours/ a; git commit -qam yours; sed -i 5s/$/-yours/ b; git add b`)
	yours, agents := w.you(`git rev-parse HEAD`), w.agent(`git rev-parse HEAD`)
	w.roundTrip()
	same(t, "your folder", w.you(`git log -1 --format=%P; grep -h -- - a b; git status --porcelain`), yours+" "+agents+"\na 1-agent\na 5-yours\nb 1-agent\nb 5-yours\nMM b")
}

func TestYouCommitWhatWasAppliedAndTheAgentGoesOn(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo draft >>a`)
	w.apply()
	w.you(`git commit -qam yours`)
	w.agent(`sed -i s/draft/final/ a; git commit -qam agent`)
	w.apply()
	same(t, "your folder", w.you(`git status --porcelain; tail -n 1 a`), "final")
}

func TestAConflictChangesNeitherSide(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`printf '\0base' >image; git add image; git commit -qm image`)
	w.agent(`echo agent >>a; git commit -qam agent; echo fine >>b; printf '\0agent' >image`)
	w.you(`echo yours >>a; git commit -qam yours; printf '\0yours' >image`)
	w.refusedApply("conflict", "\n  a\n  image\n", "sync --conflicts")
	w.refusedSync("conflict", "\n  a\n")
	wantText(t, w.diff(DiffOptions{}), "+agent", "+fine")

	synced, err := w.Sync(t.Context(), true)
	check(t, err)
	same(t, "the marked files", synced.Marked, []string{"a", "image"})
	wantText(t, w.agent(`cat a image~user; git grep '<<<' HEAD && exit 1; true`), "<<<<<<< agent\nagent\n=======\nyours\n>>>>>>> user\n", "\x00yours")
	_, err = w.Apply(t.Context(), ApplyOptions{Confirm: func(r Review) error { return errors.New(r.Describe()) }})
	wantError(t, err, "conflict markers:\n  a\n")

	w.agent(`sed -i '/^[<=>]/d' a; rm image~user; git commit -qm resolved a`)
	w.apply()
	same(t, "your folder", w.yours(), w.agents())
}

func TestAFileThatMakesWayForAFolderIsNamedAfterItsSide(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo agent >new`)
	w.you(`mkdir new; echo yours >new/file`)
	synced, err := w.Sync(t.Context(), true)
	check(t, err)
	same(t, "the marked files", synced.Marked, []string{"new~agent"})
	same(t, "the copy", w.agent(`cat new~* new/file; echo new*`), "agent\nyours\nnew new~agent")
}

func TestAMistypedPathIsAnError(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo agent >>a; echo agent >new.go; rm src/c`)
	w.you(`rm -r src`)
	w.refused(func() error { return w.tryApply("a", "nwe.go", "*.og") }, "match nothing", ":\n  nwe.go\n  *.og\n")
	_, err := w.Diff(t.Context(), io.Discard, DiffOptions{Paths: []string{"scr"}})
	wantError(t, err, "match nothing", "scr")
	same(t, "what the known paths bring", w.apply("b", "src", "*.go").Files, []string{"A new.go"})
}

func TestApplySomePaths(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo agent | tee -a a b src/c >/dev/null; git commit -qam agent`)
	w.apply("src", "a")
	same(t, "your folder", w.you(`git status --porcelain; git rev-list --count HEAD`), " M a\n M src/c\n1")
	w.sync()
	same(t, "what is left", w.changes(), "1 commit, 1 file")
	w.roundTrip()
	same(t, "your folder", w.yours(), w.agents())
}

func TestApplyToABranch(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo agent >>a; git commit -qam agent; echo loose >new`)
	w.you(`echo conflicting >>a`)
	before := w.yours()
	toBranch := func(name string) error {
		_, err := w.Apply(t.Context(), ApplyOptions{Branch: name, Confirm: agree})
		return err
	}
	w.refused(func() error { return toBranch("main") }, "exists")
	w.refused(func() error { return toBranch("a b") }, "cannot be the name")
	check(t, toBranch("work"))
	same(t, "the branch", w.you(`git rev-parse work~; git show work:new`), w.agent(`git rev-parse HEAD`)+"\nloose")
	same(t, "your files", filesOf(t, w.Folder), func() map[string]string { files := w.yours(); delete(files, "(git)"); return files }())
	w.undo()
	same(t, "your folder after undo", w.yours(), before)
}

func TestYourBranchesAreNeverRewoundOrDeleted(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`echo 2 >>a; git commit -qam second; for b in deleted rewound ahead both busy dir; do git branch $b; done
		git worktree add -q ../busy busy; git remote add origin ../none; git tag v1`)
	w.agent(`c=$(git commit-tree -p HEAD -m agent HEAD^{tree}); git branch -qD deleted dir; git branch -f rewound HEAD~
		for b in new ahead both busy dir/x origin/main v1; do git branch -f $b $c; done`)
	w.you(`git branch -f both $(git commit-tree -p HEAD -m yours HEAD^{tree})`)
	w.roundTrip()
	same(t, "your branches", w.you(`git for-each-ref --format='%(refname:lstrip=1) %(subject)' refs/heads refs/remotes`), `heads/ahead agent
heads/both yours
heads/busy second
heads/deleted second
heads/dir second
heads/main second
heads/new agent
heads/rewound second
remotes/postern/box/both agent
remotes/postern/box/busy agent
remotes/postern/box/dir-x agent
remotes/postern/box/origin-main agent
remotes/postern/box/v1 agent`)

	w.sync()
	same(t, "the agent's branch that was set aside", w.agent(`git log -1 --format=%s busy`)+" "+w.changes(), "agent none")

	w.agent(`git switch -q ahead; touch .envrc; git add .envrc; git commit -qm run; git switch -q main`)
	same(t, "what runs on another branch", w.apply().Runs, []string{".envrc, on your branch ahead"})

	w.agent(`git commit -q --amend -m amended`)
	review := w.roundTrip()
	if !review.Risky() || !strings.Contains(review.Describe(), "would lose these commits:\n  "+w.you(`git rev-parse --short deleted`)+" second") {
		t.Errorf("a rewritten history is not pointed out:\n%s", review.Describe())
	}
}

func TestEitherSideSwitchesBranch(t *testing.T) {
	t.Parallel()
	const where = `git symbolic-ref --short -q HEAD || echo detached; git log -1 --format=%s; git status --porcelain`
	w := copied(t, repo+`git branch old; echo 2 >>a; git commit -qam second`)

	w.you(`git switch -q old`)
	w.agent(`echo loose >>b`)
	w.sync()
	same(t, "the copy follows you", w.agent(where), "old\nfirst\n M b")
	w.you(`git switch -q --detach main`)
	w.sync()
	same(t, "the copy follows you", w.agent(where), "detached\nsecond\n M b")
	w.you(`git switch -q main`)
	w.sync()

	w.agent(`git switch -qc feature; git commit -qam feature`)
	w.you(`git switch -q old`)
	w.refusedApply("you are on old and the agent is on feature", "--branch")
	w.refusedSync("you are on old")
	w.you(`git switch -qc review main`)
	w.roundTrip()
	same(t, "your branches", w.you(where+`; git log -1 --format=%s main; git log -1 --format=%s feature`), "review\nfeature\nsecond\nfeature")
	w.sync()
	same(t, "the agent keeps its branch", w.agent(where), "feature\nfeature")

	w.agent(`git switch -q old`)
	w.sync()
	w.you(`git commit -q --allow-empty -m later`)
	w.refusedApply("the agent is on old")
	w.agent(`git switch -q feature; echo 1 >>a; git commit -qam more; GIT_SEQUENCE_EDITOR='sed -i s/^pick/edit/' git rebase -qi HEAD~ 2>/dev/null`)
	w.refusedApply("a rebase is in progress in the agent's /workspace")
	wantText(t, w.diff(DiffOptions{}), "+1")
}

func TestSyncCarriesYourIndexAndRefs(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`echo staged >>a; git add a; git branch gone`)
	w.agent(`echo agent >>b; git add b`)
	w.you(`git reset -q --hard; git commit -q --amend -m amended; echo new >new; git add new; git branch -qD gone; git branch side; git tag v2; git update-ref refs/remotes/origin/main HEAD`)
	w.sync()
	const refs = `git for-each-ref refs/heads refs/tags refs/remotes`
	same(t, "the copy", w.agent(`git status --porcelain; `+refs), "M  b\nA  new\n"+w.you(refs))
}

func TestAFileThatBecomesIgnoredIsNotDeleted(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`echo mine | tee notes todo >/dev/null`)
	w.agent(`printf 'notes\nb\n' >.gitignore; git rm -q --cached b; git commit -qm untrack; echo more >>notes`)
	w.you(`echo todo >>.git/info/exclude`)
	same(t, "the apply", w.apply().Files, []string{"A .gitignore", "M notes"})
	w.sync()
	same(t, "the copy's files", filesOf(t, w.sandbox), filesOf(t, w.Folder))
}

func TestTheAgentCannotAskForAnIgnoredFile(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`printf 'local.txt\nprivate/\n' >.gitignore; git add -A; git commit -qm ignore; mkdir private; echo ignored-line | tee local.txt private/x >/dev/null
		git init -q private/repo; git -C private/repo commit -q --allow-empty -m ignored-line`)
	w.agent(`mkdir -p private/repo; git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),private/repo; git commit -qm link`)
	w.refusedApply("did not get", "private/repo")
	w.agent(`git reset -q --hard HEAD~; : >.gitignore`)
	w.apply()
	w.sync()
	w.wantNowhere("ignored-line")
	wantText(t, w.said.String(), "local.txt (was ignored until")

	other := worldIn(t, w.dir)
	other.Name, other.sandbox, other.StateDir = "other", t.TempDir(), t.TempDir()
	other.create()
	other.wantNowhere("ignored-line")

	// Nor by making it tracked.
	w.agent(`touch local.txt; git add local.txt; git commit -qm track; rm local.txt`)
	w.refusedApply("did not get", "local.txt")
}

func TestApplyOverwritesNothingThatTheAgentDidNotGet(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string][3]string{
		"an ignored file":                       {`echo mine >out`, `echo agent >out`, "out"},
		"a file where a folder goes":            {`echo mine >out`, `mkdir out; echo agent >out/x`, "out"},
		"a folder where a file goes":            {`mkdir out; echo mine >out/x`, `echo agent >out`, "out/x"},
		"through a link":                        {`mkdir ../outside; ln -s ../outside out`, `mkdir out; echo agent >out/x`, "out"},
		"a change that git is told to overlook": {`git update-index --assume-unchanged a; echo mine >>a`, `echo agent >>a`, "a"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := copied(t, repo+"echo out >.git/info/exclude; "+tt[0])
			w.agent(tt[1] + `; echo fine >>b; git add -fA; git commit -qm agent`)
			w.refusedApply("did not get", "\n  "+tt[2]+"\n")
			w.you(`test ! -e ../outside/x`)
		})
	}
	for name, tt := range map[string][2]string{
		"a file": {`echo late >>a`, "changed just now"}, "the index": {`git rm -q --cached a`, "changed meanwhile"},
		"the branch": {`git commit -q --allow-empty -m late`, "changed meanwhile"}, "HEAD": {`git switch -qc late`, "changed meanwhile"},
		"a lock": {`touch .git/index.lock`, "another git command"},
	} {
		t.Run(name+" changes while you are asked", func(t *testing.T) {
			t.Parallel()
			w := copied(t, repo)
			w.agent(`echo agent | tee -a a b >/dev/null; git commit -qam agent`)
			var asked map[string]string
			_, err := w.Apply(t.Context(), ApplyOptions{Confirm: func(Review) error { w.you(tt[0]); asked = w.yours(); return nil }})
			wantError(t, err, tt[1])
			same(t, "your folder", w.yours(), asked)
		})
	}
}

func TestTheReviewPointsOutRisks(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`git config core.hooksPath tools/hooks; mkdir docs; ln -s docs .idea; echo .venv >.gitignore; git add -A; git commit -qm setup
		echo mine | tee -a a b src/c notes >/dev/null`)
	w.Runs = []string{"/scripts/token.sh"}
	w.agent(`mkdir -p .vscode tools/hooks .github/workflows scripts .venv docs bare; ln -s ../../etc out; ln -s ../a src/in
		touch .envrc .vscode/tasks.json tools/hooks/pre-commit postern.yaml scripts/token.sh .venv/x.pth docs/workspace.xml CLAUDE.md bare/HEAD .github/workflows/ci.yml plain
		git add -f .github .venv src/c; git commit -qm hidden; rm -r .github
		git checkout -q a; rm notes; sed -i 1s/^/kept/ b; sed -i /mine/d src/c`)
	declined := errors.New("declined")
	var review Review
	w.refused(func() (err error) {
		review, err = w.Apply(t.Context(), ApplyOptions{Confirm: func(Review) error { return declined }})
		return err
	}, "declined")
	same(t, "what runs", review.Runs, []string{".envrc", ".github/workflows/ci.yml", ".venv/x.pth (your git ignores this path)", ".vscode/tasks.json", "CLAUDE.md",
		"bare/HEAD (git may take its folder for a repository, and obey the settings there)", "docs/workspace.xml", "out (a link to ../../etc)",
		"postern.yaml", "scripts/token.sh", "tools/hooks/pre-commit"})
	same(t, "what is removed", review.Removes, []string{"a", "notes"})
	wantText(t, w.diff(DiffOptions{}), "changed again after they were committed", "\n  .github/workflows/ci.yml")
}

func TestUndoKeepsWhatYouChangedSince(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	start := w.yours()
	_, err := w.Undo(t.Context())
	wantError(t, err, "no apply to undo")

	w.agent(`sed -i 1s/$/-one/ a; git commit -qam one`)
	w.apply()
	w.agent(`sed -i 1s/$/-two/ b`)
	w.apply()
	w.you(`git add b; sed -i 5s/$/-yours/ a b`)
	w.sync()
	w.undo()
	w.undo()
	same(t, "your folder", w.you(`grep -h -- - a b; git status --porcelain; git rev-list --count HEAD`), "a 5-yours\nb 5-yours\n M a\n M b\n1")
	w.you(`sed -i s/-yours/-edited/ a`)
	w.sync()
	w.you(`sed -i s/-edited/-yours/ a`)
	w.sync()
	same(t, "the work that waits again", w.changes(), "1 commit, 2 files")

	w.apply()
	w.you(`sed -i s/-two/-mine/ b`)
	w.refused(func() error { _, err := w.Undo(t.Context()); return err }, "conflict", "\n  b\n")
	w.you(`sed -i s/-mine/-two/ b; sed -i s/-yours// a b; git commit -qam yours`)
	wantText(t, strings.Join(w.undo().Notes, "\n"), "every commit stays")
	delete(start, "(git)")
	same(t, "your files", filesOf(t, w.Folder), start)
	w.apply()
	same(t, "your files", w.you(`grep -h -- - a b`), "a 1-one\nb 1-two")
}

var savedRef = regexp.MustCompile(`(refs/postern/box/saved/\S+/)work\. To look at it: (git.*) show`)

// saved returns the git command and the prefix that the last saving named.
func (w *world) saved() (git, prefix string) {
	w.t.Helper()
	all := savedRef.FindAllStringSubmatch(w.said.String(), -1)
	if len(all) == 0 {
		w.t.Fatalf("nothing was saved: %s", w.said)
	}
	return all[len(all)-1][2], all[len(all)-1][1]
}

func TestNoCommandLosesUnappliedWork(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string][2]string{
		"a commit":          {`echo work >>a; git commit -qam work; git checkout -q HEAD~ a`, "work~:a"},
		"a file":            {`echo work >new`, "work:new"},
		"another branch":    {`git switch -qc side; echo work >>a; git commit -qam work; git switch -q main`, "branches/side:a"},
		"the stash":         {`echo work >>a; git stash -q; echo more >>b; git stash -q`, "stash/1:a"},
		"another work tree": {`git worktree add -q --detach wt; cd wt; echo work >>a; git commit -qam work`, "other/*:a"},
		"a new repository":  {`git init -q new; cd new; echo work >a; git add a; git commit -qm work; git rm -q a`, "other/*:a"},
		"the index alone":   {`echo work >>a; git add a; git show HEAD:a >a`, "staged:a"},
		"amid a rebase":     {`git switch -qc side; echo work >>a; git commit -qam work; git switch -q main; echo 1 >>a; git commit -qam 1; ! git rebase main side &>/dev/null`, "branches/side:a"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := copied(t, repo+`echo mine >>b; echo A=1 >.env`)
			check(t, w.Save(t.Context()))
			same(t, "what is said with no work", w.said.String(), "")
			w.agent(tt[0])
			w.you(`echo later >>src/c; git commit -qm later src/c`)
			check(t, w.Discard(t.Context(), false))
			yours, agents := w.yours(), w.agents()
			agents[".env"] = yours[".env"]
			maps.DeleteFunc(agents, func(name, _ string) bool { return strings.HasPrefix(name, "wt/") })
			same(t, "the copy", agents, yours)
			same(t, "what is left", w.changes()+w.agent(`git stash list; test ! -e .git/rebase-merge`), "none")
			check(t, w.Forget(t.Context()))
			_, prefix := w.saved()
			ref, file, _ := strings.Cut(tt[1], ":")
			if strings.HasSuffix(ref, "*") {
				ref = strings.TrimPrefix(w.you(`git for-each-ref --format='%(refname)' '`+prefix+ref+`'`), prefix)
			}
			same(t, "the saved work", w.you(`git gc -q --prune=now; git show `+prefix+ref+":"+file+` | tail -n 1`), "work")
		})
	}
}

func TestWorkIsSavedWhenYourFolderIsGone(t *testing.T) {
	t.Parallel()
	w := newWorld(t, repo+`echo 2 >>a; git commit -qam second`)
	w.Depth = 1
	w.create()
	w.agent(`echo work >>a; git commit -qam work`)
	check(t, os.RemoveAll(w.Folder))
	check(t, errors.Join(w.Save(t.Context()), w.Forget(t.Context())))
	git, prefix := w.saved()
	same(t, "the saved work", shell(t, w.dir, git+" log --format=%s "+prefix+"work"), "work\nsecond")
}

func TestUndoOutlivesTheSandbox(t *testing.T) {
	t.Parallel()
	for _, script := range []string{repo, `seq 5 >a`} {
		w := copied(t, script)
		before := w.yours()
		w.agent(`echo work >>a; git commit -qam work`)
		w.apply()
		check(t, errors.Join(w.Save(t.Context()), w.Forget(t.Context()), os.RemoveAll(w.StateDir)))
		w.Dial = nil
		w.said.WriteString(strings.Join(w.undo().Notes, "\n"))
		same(t, "your folder", w.yours(), before)
		git, prefix := w.saved()
		same(t, "the saved work", w.you(git+" show "+prefix+"work:a | tail -n 1"), "work")
	}
}

func TestForgetLeavesNothingOfAnUnusedCopy(t *testing.T) {
	t.Parallel()
	for _, script := range []string{repo, `seq 5 >a`} {
		w := copied(t, script)
		check(t, errors.Join(w.Save(t.Context()), w.Forget(t.Context())))
		same(t, "what is left", shell(t, w.dir, `test ! -e state -a ! -e folders; git -C folder for-each-ref refs/postern 2>/dev/null || true`), "")
	}
}

func TestADamagedCopyIsDiscardedOnlyByForce(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo work >>a; rm -rf .git`)
	w.refused(func() error { return w.Discard(t.Context(), false) }, ".git is gone", "postern cp", "--force")
	w.refused(func() error { return w.Create(t.Context()) }, ".git is gone")
	check(t, w.CopyOut(t.Context(), "a", filepath.Join(w.dir, "rescued")))
	check(t, w.Discard(t.Context(), true))
	same(t, "the copy", w.agents(), w.yours())
	same(t, "the rescued file", w.you(`tail -n 1 ../rescued`), "work")
}

func TestCopyingFiles(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`mkdir -p data/.git ../target/dist/sub; echo in >data/f; echo hidden >data/key; echo `+realKey+` >../key; ln -s ../../folder ../target/dist/via`)
	w.Hide = []string{"key"}
	check(t, w.CopyIn(t.Context(), filepath.Join(w.Folder, "data"), "src"))
	check(t, w.CopyIn(t.Context(), filepath.Join(w.Folder, "data/f"), "new/name"))
	same(t, "what came in", w.agent(`ls -A src/data; cat new/name`), "f\nin")
	wantError(t, w.CopyIn(t.Context(), filepath.Join(w.Folder, "data/key"), "."), "agent.hide")
	wantError(t, w.CopyIn(t.Context(), filepath.Join(w.dir, "key"), "."), "holds API_KEY")
	w.wantNowhere(realKey)

	w.agent(`mkdir -p dist/sub dist/via dist/.GIT; cd dist; echo out >tool; chmod 6755 tool; mkfifo pipe; touch via/planted .GIT/config
		ln -s ../tool sub/inside; ln -s /etc absolute; ln -s ../a up; ln -s .. sub/top; ln -s sub/top/.. twice`)
	check(t, w.CopyOut(t.Context(), "dist", filepath.Join(w.dir, "target")))
	same(t, "what came out", filesOf(t, filepath.Join(w.dir, "target")), map[string]string{
		"dist/tool": "-rwxr-xr-x out\n", "dist/sub/inside": "Lrwxrwxrwx ../tool", "dist/sub/top": "Lrwxrwxrwx ..", "dist/via": "Lrwxrwxrwx ../../folder"})
	wantText(t, w.said.String(), "dist/absolute", "dist/twice", "dist/via/planted")
	w.you(`echo K=mine >.env`)
	w.sync()
	check(t, w.CopyOut(t.Context(), ".", w.Folder))
	same(t, "your folder after all was copied out", w.you(`cat .env new/name`), "K=mine\nin")
	wantError(t, w.CopyOut(t.Context(), "missing", w.dir), "no such file")
}

func TestCommitsThatYouLeftDoNotComeBack(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"dropped": `git reset -q --hard HEAD~`, "amended": `echo mended >b; git commit -qa --amend -m mended`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := copied(t, repo+`echo oops >>b; git commit -qam oops`)
			w.agent(`echo agent >>a; git commit -qam agent`)
			w.you(script)
			w.refusedSync("rewritten or left")
			w.refusedApply("rewritten or left", "postern apply .")
			same(t, "the way on", w.apply(".").Files, []string{"M a"})
		})
	}
	w := copied(t, repo)
	w.agent(`echo agent >>a; git commit -qam agent`)
	w.you(`git switch -qc wip; echo wip >>b; git commit -qam wip`)
	w.refusedSync("your other branch")
	w.you(`git switch -q main`)
	w.sync()
	w.apply()
	same(t, "your branch after a visit to another", w.you(`git log --format=%s; git status --porcelain`), "agent\nfirst")
}

func TestWorkThatArrivesThroughGitCountsAsApplied(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo bad >>a; git commit -qam bad`)
	w.you(`git pull -q ../sandbox; git revert --no-edit HEAD >/dev/null`)
	same(t, "the changes after you reverted what you pulled", w.changes(), "none")
	w.sync()

	w.agent(`echo agent >>b; git commit -qam agent; echo loose >>b`)
	w.you(`echo yours >>b; git commit -qam yours`)
	_, err := w.Apply(t.Context(), ApplyOptions{Branch: "work", Confirm: agree})
	check(t, err)
	w.you(`! git merge work >/dev/null; echo resolved >b; git commit -qam merge`)
	same(t, "the changes after you merged the branch", w.changes(), "none")
	w.sync()
	same(t, "the copy", w.agents(), w.yours())
}

func TestUndoSavesWorkThatTheCopyHasLost(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo work >>a`)
	w.apply()
	w.you(`git stash -q`)
	w.sync()
	w.you(`git stash pop -q`)
	w.said.WriteString(strings.Join(w.undo().Notes, "\n"))
	_, prefix := w.saved()
	same(t, "the saved work", w.you(`git show `+prefix+`work:a | tail -n 1`), "work")
}

func TestWhatIsOnlyInTheCopy(t *testing.T) {
	t.Parallel()
	w := copied(t, withSubmodule+`git config core.fileMode false; printf 'gen\ntrees\n' >.git/info/exclude`)
	w.you(`git rm -q lib; git commit -qm nolib`)
	w.sync()
	same(t, "the changes after you removed a submodule", w.changes(), "none")

	w.agent(`echo 1 >run.sh; chmod +x run.sh a`)
	w.apply()
	w.sync()
	w.agent(`test -x run.sh -a -x a; echo theirs >gen`)

	w.you(`echo mine >gen; git add -f gen; git commit -qm gen`)
	w.refusedSync("the copy ignores", "\n  gen\n")
	check(t, w.Discard(t.Context(), false))
	same(t, "the file after discard", w.agent(`cat gen; git worktree add -q trees/x; echo work >>trees/x/a`), "mine")
	wantError(t, w.Save(t.Context()), "trees/x")
}

func TestApplyNamesYourFilesThatTheAgentHasCommitted(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+"echo mine >>a; echo private >diary")
	w.agent("echo new >new; git add -A; git commit -qm all")
	review := w.apply()
	same(t, "files", review.Committed, []string{"a", "diary"})
	wantText(t, review.Describe(), "which you had not committed:\n  a\n  diary")
}

func TestUndoWithoutATaskLeavesAnOlderApplyAlone(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent("echo one >one")
	w.apply()
	task := worldIn(t, t.TempDir())
	task.Name, task.Task, task.Folder = "box--fix", "fix", w.Folder
	check(t, os.Mkdir(task.sandbox, 0o755))
	task.create()
	task.agent("echo two >two")
	task.apply()
	undo := func() error { _, err := w.UndoIfLatest(t.Context()); return err }
	w.refused(undo, "postern undo --task fix")
	task.undo()
	check(t, undo())
	same(t, "status", w.you("git status --short"), "")
}

func TestCpSparesYourUncommittedChanges(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent("echo agent | tee b src/c >src/d")
	w.you("echo mine >src/c")
	for _, paths := range [][2]string{{".", "."}, {"src", "."}, {"src/c", "src"}, {"b", "src/c"}} {
		wantError(t, w.CopyOut(t.Context(), paths[0], filepath.Join(w.Folder, paths[1])), "uncommitted changes", "c\n")
	}
	same(t, "files", strings.Fields(w.you("cat b src/c src/d")), []string{"agent", "mine", "agent"})
}
