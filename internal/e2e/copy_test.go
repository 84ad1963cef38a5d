package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// folder is the place of the user: the workspace on this machine.
func (s *sandbox) folder(t testing.TB, args ...string) result {
	t.Helper()
	return command{Args: args, Dir: s.workspace, Env: s.env, User: s.user}.run(t)
}

func (s *sandbox) you(t testing.TB, script string, args ...string) result {
	t.Helper()
	return place(s.folder).shell(t, script, args...)
}

// unasked runs postern without --yes.
func (s *sandbox) unasked(t testing.TB, args ...string) result {
	t.Helper()
	return command{Args: append([]string{filepath.Join(binDir, "postern")}, args...), Dir: s.dir, Env: s.env, User: s.user}.run(t)
}

// inWorkspace moves the configuration into the workspace, where it usually is.
func (s *sandbox) inWorkspace(t *testing.T, agent string) {
	check(t, os.Remove(filepath.Join(s.dir, "postern.yaml")))
	s.dir = s.workspace
	write(t, filepath.Join(s.dir, "postern.yaml"), "version: 1\nname: "+s.name+"\nagent: {"+agent+"}\n"+
		"secrets: {"+keyVar+": {hosts: ["+apiHost+"]}}\negress: {default: none}\ndns: {upstreams: ['127.0.0.1:53']}\n")
	s.env = append(s.env, keyVar+"="+copyKey)
}

const (
	copyKey = "sk-real-0123456789abcdef"
	// folderState prints all that a change of the user's folder would show in.
	folderState = `git status --porcelain --ignored; git diff HEAD; git ls-files -s; git for-each-ref refs/heads; cat notes .env.production; git -C ../other status --porcelain`
)

// The steps build on each other, as a day's work does.
func TestADayInThePrivateCopy(t *testing.T) {
	t.Parallel()
	s := newSandbox(t, nil, settings{})
	s.inWorkspace(t, "hide: [.env], command: [sleep, infinity]")
	s.you(t, `git init -qb main ../main; git -C ../main commit -q --allow-empty -m root
		mv postern.yaml ..; git -C ../main worktree add -q -b topic "$PWD"; git -C ../main worktree add -q ../other; mv ../postern.yaml .
		mkdir -p apps/web; seq 5 >a; printf '.env\n.env.*\n.npmrc\n' >.gitignore; git add -A; git commit -qm first
		printf 'PORT=3000\nSTRIPE=unlisted-key\nAPI_KEY=%s\n' "$1" | tee .env .env.production apps/web/.env.local >.npmrc
		echo notes.local.md >../ignore; git config --global core.excludesFile "$PWD/../ignore"
		echo '# changed' >>postern.yaml; echo uncommitted >>a; echo mine >notes; git add -f .env`, copyKey).want(t, 0)

	s.postern(t, "up").want(t, 1, "agent.hide names what git tracks", "\n  .env\n")
	s.you(t, `git rm -q --cached .env`).want(t, 0)
	before := s.you(t, folderState).want(t, 0)
	s.up(t)

	s.shell(t, `cat apps/web/.env.local; test ! -e .env -a ! -e .npmrc
		if grep -rsl -e unlisted-ke[y] /workspace /home /tmp /run /.postern/*.pem || git cat-file --batch-all-objects --batch | grep -a unlisted-ke[y]; then exit 1; fi`).
		want(t, 0, "PORT=3000\nSTRIPE=withheld-by-postern\nAPI_KEY="+placeholder)
	s.postern(t, "audit").want(t, 0)

	started := inspect[string](t, string(s.container(t, "agent")), ".State.StartedAt")
	s.you(t, `sed -i s/3000/3000/ .env .env.production postern.yaml`).want(t, 0)
	s.postern(t, "run", "--", "sh", "-euc", `pgrep() { grep -qa "^$1" /proc/[0-9]*/cmdline; }; pgrep sleep
		git stash -q; git stash pop -q; git commit -qm config postern.yaml; git rebase -q --autostash --force-rebase HEAD~; git worktree prune
		touch notes.local.md; git add -A; test -z "$(git ls-files notes.local.md)"; git reset -q
		git checkout -- .; git clean -fdq; test -e notes.local.md
		mkdir .vscode; echo 'touch ran' | tee .envrc >.vscode/tasks.json; echo agent >b; git add b; git commit -qm agent`).
		want(t, 0, "2 commits, 5 files", "postern diff", "postern apply")
	if now := s.you(t, folderState).want(t, 0); now != before || inspect[string](t, string(s.container(t, "agent")), ".State.StartedAt") != started {
		t.Fatalf("the agent was restarted, or your folder changed from\n%s\nto\n%s", before, now)
	}
	head := s.exec(t, "git", "rev-parse", "HEAD").want(t, 0)

	// The work comes out also when the sandbox is down, and when its file has a typo.
	s.postern(t, "down").want(t, 0)
	s.you(t, `echo 'agnet: {}' >>postern.yaml`).want(t, 0)
	s.unasked(t, "diff", "b").want(t, 0, "+agent")
	s.you(t, `sed -i /agnet/d postern.yaml`).want(t, 0)
	s.unasked(t, "diff").want(t, 0, " agent\n", "+touch ran", "-uncommitted")
	s.unasked(t, "diff", "--stat", "b").want(t, 0, "1 file changed")
	s.unasked(t, "diff", "../outside").want(t, 2, "not a path in the workspace")
	s.unasked(t, "apply").want(t, 1, "removed from these files:\n  a\n  notes\n", "read them first:\n  .envrc\n  .vscode/tasks.json\n  postern.yaml\n", "--yes")
	s.postern(t, "apply").want(t, 0, "Applied: 2 commits, 5 files")
	s.you(t, `git rev-parse topic; test -e .envrc -a ! -e notes`).want(t, 0, head)
	s.unasked(t, "undo").want(t, 0, "Taken back")
	if now := s.you(t, folderState).want(t, 0); now != before {
		t.Fatalf("undo left\n%s\nwant\n%s", now, before)
	}

	s.you(t, `echo yours >b`).want(t, 0)
	s.postern(t, "apply").want(t, 1, "conflict:\n  b\n")
	s.unasked(t, "run", "--", "cat", "b").want(t, 0, "lacks your latest changes", "agent\n")
	s.unasked(t, "sync", "--conflicts").want(t, 0, "resolve:\n  b")
	s.unasked(t, "cp", ":b", "../marked").want(t, 0)
	s.unasked(t, "cp", "../marked", "agent:/tmp/").want(t, 0)
	s.shell(t, `cat /tmp/marked`).want(t, 0, "agent\n=======\nyours")
	s.postern(t, "apply", "--branch", "kept").want(t, 0, "on the branch kept")
	s.unasked(t, "discard").want(t, 0, "is saved as refs/postern/")
	s.unasked(t, "diff").want(t, 0, "no unapplied work")

	s.you(t, `echo later >>b`).want(t, 0)
	s.unasked(t, "run", "--apply", "--", "sh", "-c", `tail -n 1 b >c; exit 3`).want(t, 3, "waits in its copy: 1 file")
	s.unasked(t, "run", "--apply", "--", "touch", ".envrc").want(t, 1, "read them first")
	s.postern(t, "down").want(t, 0) // or the agent's command would keep the sandbox
	s.unasked(t, "run", "--apply", "--rm", "--", "rm", ".envrc").want(t, 0, "Applied: 1 file", "is removed")
	s.you(t, `cat c`).want(t, 0, "later")
	saved := regexp.MustCompile(`git show \S+`).FindString(s.unasked(t, "undo").Stderr)
	s.you(t, `test ! -e c; `+saved+`:c`).want(t, 0, "later")

	s.postern(t, "build").want(t, 0) // the consent went with the sandbox
	refused := s.unasked(t, "run", "--apply", "--rm", "--", "touch", ".envrc")
	refused.want(t, 1, "is removed", "was not applied")
	s.you(t, `test ! -e .envrc; git restore --source `+regexp.MustCompile(`refs/postern/\S+/work`).FindString(refused.Stderr)+` .envrc; test -e .envrc`).want(t, 0)
}

func TestLargeFilesInThePrivateCopy(t *testing.T) {
	t.Parallel()
	need.Program(t, "git-lfs")
	n := newInternet(t)
	s := newSandbox(t, n, settings{})
	s.you(t, `git init -qb main; git lfs install --local; git lfs track '*.bin'; head -c 100000 /dev/urandom >old.bin; git add -A; git commit -qm first
		git remote add origin "https://me:$1@$2"`, n.key, gitHost+GitPath).want(t, 0)
	const push = `git -c credential.helper='!echo username=me; echo password=$API_KEY; :' -c lfs.locksverify=false push -q origin main`

	s.up(t).shell(t, `if command -v git-lfs; then exit 1; fi; rm old.bin; git checkout -q old.bin; wc -c old.bin
		head -c 3000000 /dev/urandom >new.bin; git add new.bin; git commit -qm new; git cat-file -s HEAD:new.bin; git status --porcelain | wc -l`).
		want(t, 0, "100000 old.bin\n132\n0")
	s.shell(t, push).want(t, 1, "add git-lfs to agent.packages")
	sums := s.exec(t, "sha256sum", "old.bin", "new.bin").want(t, 0)

	s.postern(t, "apply").want(t, 0)
	s.you(t, `git lfs fsck; git status --porcelain | wc -l; sha256sum old.bin new.bin`).want(t, 0, "0\n"+sums)

	s.configure(t, settings{Agent: "packages: [git-lfs]"})
	s.up(t).shell(t, push).want(t, 0)
	for line := range strings.Lines(sums) {
		n.await(t, HTTP, "/large/"+line[:64])
	}
}
