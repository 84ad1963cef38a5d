package workcopy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

func TestTheCopyHasYourStateAndNothingElse(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`git tag -a v1 -m one; git branch side; git update-ref refs/remotes/origin/main HEAD
		git symbolic-ref refs/remotes/origin/HEAD refs/remotes/origin/main
		git remote add origin https://me:url-password@forge.example.test/a.git?token=url-query; git branch -qu origin/main
		git config url.ssh://git:ssh-password@forge.example.test/.insteadOf forge:; git remote add short forge:b.git
		git config user.name 'A "B" \C'; git config core.autocrlf input; git config http.extraHeader config-header
		echo stashed-line >>a; git stash -q; echo reflog-line >>a; git commit -qam dropped; git reset -q --hard HEAD~
		echo dangling-line | git hash-object -w --stdin >/dev/null; echo hook-line >.git/hooks/pre-commit
		git worktree add -q inner -b inner; echo worktree-line >inner/note
		printf 'build/\n.npmrc\n' >.gitignore; mkdir build; echo ignored-line | tee build/out .npmrc notes.local.md scratch >/dev/null
		echo notes.local.md >../ignore; git config core.excludesFile "$PWD/../ignore"; echo scratch >>.git/info/exclude
		echo staged >>a; git add a; echo unstaged >>a; git rm -q --cached b; rm src/c; ln -s a link; echo new >$'odd\n"name\xff'; chmod +x $'odd\n"name\xff'`)
	const status = `git status --porcelain -z | tr '\0' '\n' | grep -av inner; git diff; git diff --cached; git for-each-ref refs/heads refs/tags refs/remotes`
	same(t, "the copy's state", w.agent(status), w.you(status))
	w.wantNowhere("url-password", "url-query", "ssh-password", "config-header", "stashed-line", "reflog-line", "dangling-line", "hook-line", "worktree-line", "ignored-line")
	same(t, "the settings", w.agent(`git fsck --no-dangling; git remote get-url origin; git remote get-url short; git rev-parse --abbrev-ref @{u} origin/HEAD; git config user.name; git config core.autocrlf`),
		"https://forge.example.test/a.git\nssh://git@forge.example.test/b.git\norigin/main\norigin/main\nA \"B\" \\C\ninput")
	same(t, "the changes of a new copy", w.changes(), "none")

	before := w.yours()
	same(t, "what the agent adds of your own lists", w.agent(`touch notes.local.md scratch; git add -A; git ls-files notes.local.md scratch; git clean -fd; ls notes.local.md`), "notes.local.md")
	w.agent(`git stash -qu; git stash pop -q; git reset -q --hard; git checkout -q -- .; git clean -qfdx; git worktree prune`)
	same(t, "your folder", w.yours(), before)
	same(t, "your other work tree", w.you(`git -C inner status --porcelain`), "?? note")
}

func TestDotenvKeepsItsKeysAndLosesItsSecrets(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`mkdir -p apps/web; echo '.env*' >apps/.gitignore; echo .env.production >.gitignore
		printf 'PORT=3000\nSTRIPE=unlisted-one\nAPI_KEY=stale\nOTHER=`+realKey+`\n' | tee .env .env-prod .dev.vars .env.production apps/web/.env.local >../.env.shared
		ln -s ../.env.shared .env.link; echo BEYOND=1 >../credentials; ln -s ../credentials .env.planted`)
	for _, name := range []string{".env", ".env-prod", ".dev.vars", ".env.production", "apps/web/.env.local", ".env.link"} {
		same(t, name, w.agent("tail -n +2 "+name), "PORT=3000\nSTRIPE=withheld-by-postern\nAPI_KEY=placeholder-of-api-key\nOTHER=placeholder-of-api-key")
	}
	w.wantNowhere("unlisted-one", realKey, "BEYOND")
	same(t, "what the agent would commit", w.agent(`git add -A; git ls-files '*.env*'`), "")

	w.you(`echo DEBUG=true >>.env; rm .env.production`)
	w.sync()
	same(t, "the copy after a change", w.agent(`tail -n 1 .env; test ! -e .env.production`), "DEBUG=true")

	w.agent(`: >.git/info/exclude; : >apps/.gitignore; echo PORT=1 | tee .env apps/web/.env.local >/dev/null; echo PORT= >.env.example`)
	same(t, "what comes back", w.apply().Files, []string{"A .env.example", "M apps/.gitignore"})
	w.you(`echo TOKEN=filled-in-later >>.env.example`)
	w.sync()
	w.wantNowhere("filled-in-later", "unlisted-one")
	w.agent(`test -e .env.example; git add -f .env; git commit -qm env`)
	w.refusedApply("did not get", "\n  .env\n")
}

func TestRedactDotenv(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("PORT=3000\r\nKEY=hunter2\r\n")
	check(t, err)
	for text, want := range map[string]string{
		utf16:                                 "PORT=3000 KEY=*",
		"\ufeffexport A = 'true' # hunter2\r": "export A=true",
		"# OLD=hunter2\nhunter2\nEMPTY=":      "EMPTY=",
		"PIN=1234\nDB_PASSWORD=test\nAUTH=true\nNODE_ENV=production\nN=123456789":                      "PIN=* DB_PASSWORD=* AUTH=true NODE_ENV=production N=*",
		"A=http://localhost:8080/api/v1\nB=postgres://u:hunter2@localhost/db\nC=http://localhost/?k=1": "A=http://localhost:8080/api/v1 B=* C=*",
		"K=\"-----BEGIN KEY-----\nHUNTER2=\n-----END KEY-----\"\nPORT=1":                               "K=* PORT=1",
		"K=-----BEGIN KEY-----\nHUNTER2=\n-----END KEY-----\nPORT=1":                                   "K=* PORT=1",
		"K='one\nHUNTER2=two\n'\nL=\"a\\\"\nHUNTER2=1\"\nM=abc\naHVudGVyMg==\nN=\"1\"hunter2":          "K=* L=* M=* N=*",
	} {
		_, got, _ := strings.Cut(string(redactDotenv([]byte(text), nil)), "\n")
		same(t, fmt.Sprintf("%q", text), strings.NewReplacer("\n", " ", withheldMarker, "*").Replace(strings.TrimSpace(got)), want)
	}
}

func TestUntrackedCredentialsStayOut(t *testing.T) {
	t.Parallel()
	const body = "b3BlbnNzaC1rZXktdjEAAAAABG5vbmUAAAAEbm9uZQAAAAAAAAABAAAAMw"
	w := copied(t, repo+`printf -- '-----BEGIN OPENSSH PRIVATE KEY-----\n`+body+`\n' >deploy; echo '{"k": "-----BEGIN PRIVATE KEY-----\n`+body+`"}' >account.json
		echo '//r.example.test/:_authToken=0123456789abcdef0123' >.npmrc; echo binary-keys >client.p12
		echo 'const header = "-----BEGIN PRIVATE KEY-----"' >parser.js; echo 'secret: name-of-the-kubernetes-secret' >chart.yaml`)
	w.wantNowhere(body, "0123456789abcdef0123", "binary-keys")
	wantText(t, w.said.String(), "deploy (seems to hold", "account.json", ".npmrc", "client.p12")
	w.agent(`test -e parser.js -a -e chart.yaml; echo mine >deploy`)
	w.refusedApply("did not get", "deploy")

	w.said.Reset()
	w.Include = []string{"client.p12"}
	w.sync()
	same(t, "what agent.copy lets in, and what is said again", w.agent(`cat client.p12; git status --porcelain client.p12`)+w.said.String(), "binary-keys")
}

func TestAgentCopyAndHide(t *testing.T) {
	t.Parallel()
	w := newWorld(t, repo+`printf 'deps/\n*.local\nconfig/\n' >.gitignore; mkdir -p deps/x/keys config 'app/[id]' notes
		echo dep >deps/x/index; ln -s x/index deps/bin; echo local >src/a.local; echo K=in-config >config/.env; echo verbatim >.env.test
		echo hidden-line | tee deps/x/keys/k notes/mine 'app/[id]/key' src/.env >/dev/null`)
	w.Include, w.Hide = []string{"deps", "*.local", "config", ".env.test"}, []string{"keys", "/notes", "app/[id]/key", "src/.env"}
	w.create()
	same(t, "the files", w.agent(`cat deps/bin src/a.local .env.test; tail -n 1 config/.env; test ! -e src/.env`), "dep\nlocal\nverbatim\nK=withheld-by-postern")
	w.wantNowhere("hidden-line", "in-config")

	w.agent(`echo changed | tee deps/x/index deps/new >/dev/null; : >.gitignore; mkdir notes; echo planted >notes/new`)
	review := w.apply()
	same(t, "what comes back", review.Files, []string{"M .gitignore"})
	wantText(t, review.Describe(), "stay in the copy", "deps/new", "notes/new")

	w.you(`echo later >later; sed -i s/hidden/saved-hidden/ src/.env`)
	w.sync()
	w.Hide = append(w.Hide, "later")
	w.sync()
	w.agent(`test ! -e later`)
	same(t, "the changes after a file was hidden", w.changes(), "none")
}

func TestWhatMustNotBeCopiedIsRefused(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		script string
		want   []string
	}{
		"hidden and tracked":    {`echo 1 >src/.env; git add -A; git commit -qm env`, []string{"agent.hide", "src/.env", "git rm --cached"}},
		"hidden and staged":     {`touch .env; git add .env`, []string{"agent.hide", ".env"}},
		"hidden in the history": {`echo 1 >.env; git add -A; git commit -qm env; git rm -q .env; git commit -qm gone`, []string{".env in the commit", "agent.depth"}},
		"untracked":             {`echo "x $KEY" >notes`, []string{"notes holds API_KEY"}},
		"only staged":           {`echo $KEY >>a; git add a; git show HEAD:a >a`, []string{"a holds API_KEY"}},
		"in an old commit":      {`echo -n u:$KEY | base64 >>a; git commit -qam key; git revert --no-edit HEAD >/dev/null`, []string{"a in the commit", "holds API_KEY"}},
		"on another branch":     {`git switch -qc side; git commit -q --allow-empty -m $KEY; git switch -q main`, []string{"the commit", "holds API_KEY"}},
		"in a large file":       {`(head -c 3000000 /dev/zero; echo $KEY) >big`, []string{"big holds API_KEY"}},
		"in a branch's name":    {`git branch $KEY`, []string{" ref ", "holds API_KEY"}},
		"in a remote's path":    {`git remote add origin https://forge.example.test/$KEY/a.git`, []string{"a remote", "holds API_KEY"}},
		"in agent.copy":         {`echo deps >.gitignore; mkdir deps; echo $KEY >deps/rc`, []string{"deps/rc holds API_KEY"}},
		"in an ignore list":     {`echo $KEY >>.git/info/exclude`, []string{"info/exclude holds API_KEY"}},
		"in a submodule":        {`git init -q lib; cd lib; git commit -q --allow-empty -m $KEY`, []string{"holds API_KEY"}},
		"too much untracked":    {`truncate -s 3G video`, []string{`add "video" to .gitignore`}},
		"a rebase":              {`echo 1 >>a; git commit -qam 2; GIT_SEQUENCE_EDITOR='sed -i s/^pick/edit/' git rebase -qi HEAD~`, []string{"a rebase is in progress", "abort"}},
		"a conflict":            {`echo 1 >>a; git stash -q; echo 2 >>a; git commit -qam 2; ! git stash pop`, []string{"conflict is in progress"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, repo)
			w.Include, w.Hide = []string{"deps"}, []string{".env"}
			later := newWorld(t, repo)
			later.Include, later.Hide = w.Include, w.Hide
			later.create()
			w.you("KEY=" + realKey + "\n" + tt.script)
			later.you("KEY=" + realKey + "\n" + tt.script)

			err := w.Create(t.Context())
			wantError(t, err, tt.want...)
			if entries, _ := os.ReadDir(w.sandbox); len(entries) > 0 || w.Exists() || strings.Contains(err.Error(), realKey) {
				t.Errorf("the volume holds %v, and the error is %v", entries, err)
			}
			// Remotes are copied only once, and the sparse file is too large to compare.
			if name != "in a remote's path" && name != "too much untracked" {
				later.refusedSync(tt.want...)
			}
			later.wantNowhere(realKey)
		})
	}
}

func TestDepthCutsTheHistory(t *testing.T) {
	t.Parallel()
	w := newWorld(t, repo+`echo `+realKey+` >old; git add old; git commit -qm key; git tag old; git rm -q old; git commit -qm gone
		for i in 1 2 3; do echo $i >>a; git commit -qam $i; done; git tag new`)
	w.Depth, w.Hide = 2, []string{"old"}
	w.create()
	same(t, "the copy", w.agent(`git fsck --no-dangling; git log --format=%s; git tag`), "3\n2\nnew")
	w.agent(`echo agent >>b; git commit -qam agent`)
	w.you(`git branch past HEAD~3; echo 4 >>a; git commit -qam 4`)
	w.refusedSync("old in the commit") // the branch past leads within two commits to it
	w.you(`git branch -f past HEAD~2`)
	w.sync()
	w.wantNowhere(realKey)
	w.agent(`git fsck --no-dangling; git log --all >/dev/null`)
	w.roundTrip()
	same(t, "your history", w.you(`git fsck --no-dangling; test ! -e .git/shallow; git rev-list --count HEAD`), "9")
}

func TestRepositoriesAsPeopleHaveThem(t *testing.T) {
	t.Parallel()
	origin := newWorld(t, repo+`echo more >>a; git commit -qam second; git config uploadpack.allowFilter true`).Folder
	for name, script := range map[string]string{
		"no commit yet":   `git init -qb main; echo 1 >a; git add a; echo 2 >b`,
		"detached":        repo + `git switch -q --detach`,
		"orphan branch":   repo + `git switch -q --orphan pages`,
		"bisecting":       repo + `git commit -q --allow-empty -m 2; git commit -q --allow-empty -m 3; git bisect start HEAD HEAD~2 >/dev/null`,
		"sha256":          strings.Replace(repo, "init", "init --object-format=sha256", 1),
		"linked":          `git clone -q ` + origin + ` ../main; git -C ../main worktree add -q -b topic "$PWD"`,
		"separate":        `git clone -q --separate-git-dir=../elsewhere ` + origin + ` .`,
		"shallow":         `git clone -q --depth 1 file://` + origin + ` .`,
		"partial":         `git clone -q --filter=blob:none file://` + origin + ` .`,
		"borrowing":       `git clone -q --shared ` + origin + ` .`,
		"split index":     repo + `git config core.splitIndex true; git update-index --split-index; git update-index --index-version 4`,
		"intent to add":   repo + `echo 1 >later; git add -N later`,
		"sparse":          repo + `git sparse-checkout set --sparse-index other`,
		"CRLF":            repo + `git config core.autocrlf true; rm a b; git checkout -q .; printf 'mixed\n' >>a`,
		"CRLF in history": `git init -qb main; printf '1\r\n2\r\n' | tee a >b; git add -A; git commit -qm first; git config core.autocrlf input`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := copied(t, script)
			const head = `git symbolic-ref -q HEAD || true; git rev-parse -q --verify HEAD || true`
			same(t, "the copy's HEAD", w.agent(head), w.you(head))
			same(t, "the changes of a new copy", w.changes(), "none")
			w.agent(`git status >/dev/null; git log --all >/dev/null 2>&1; echo agent >>a; echo agent >new; git add a new; git commit -qm agent; echo loose >>b`)
			w.roundTrip()
			same(t, "your HEAD", w.you(head), w.agent(head))
			same(t, "your files", w.you(`git diff HEAD -- a b new; git status --porcelain a b new`), w.agent(`git diff HEAD -- a b new; git status --porcelain a b new`))
			w.you(`echo yours >>new; git commit -qm yours new`)
			w.sync()
			same(t, "the copy's HEAD after sync", w.agent(head), w.you(head))
		})
	}
}

func TestAFolderWithoutHistory(t *testing.T) {
	t.Parallel()
	const files = `mkdir -p web/src; cd web; seq 5 >a; seq 5 >src/b; echo ignored-line >debug.log; echo '*.log' >.gitignore; cd ..; echo sibling-line >api
`
	for name, script := range map[string]string{
		"no git":                files,
		"ignored by its parent": `git init -q; echo /web >.gitignore; ` + files,
		"in a monorepo":         `git init -qb main; ` + files + `printf 'node_modules\n/*/dist/\n/other/a\n' >.gitignore; git add -A; git commit -qm first`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, script)
			w.Folder = filepath.Join(w.Folder, "web")
			w.create()
			w.wantNowhere("ignored-line", "sibling-line")
			same(t, "the copy", w.agent(`git status --porcelain; git ls-files`), ".gitignore\na\nsrc/b")
			w.agent(`sed -i 1s/^/agent/ a; git commit -qam agent; git rm -q src/b; echo new >new`)
			w.you(`sed -i '$s/^/yours/' a`)
			same(t, "the apply", w.roundTrip().Files, []string{"M a", "A new", "D src/b"})
			w.you(`echo K=1 >local.json`)
			w.sync()
			w.agent(`git checkout -q -- .; git clean -qfd`)
			same(t, "the changes after the agent has tidied up", w.changes(), "none")
			w.you(`echo local.json >>.gitignore; echo now-ignored >>local.json`)
			w.sync()
			same(t, "the copy after sync", w.agent(`cat a local.json`), "agent1\n2\n3\n4\nyours5\nK=1")
			same(t, "the changes", w.changes(), "none")
			w.you(`test ! -e .git; mv "$(dirname "$PWD")" ../../moved`)
			w.Folder = filepath.Join(w.dir, "moved", "web")
			same(t, "the changes after the folder was moved", w.changes(), "none")

			w.agent(`echo more >>new`)
			w.you(`echo later >later; git add later 2>/dev/null && git commit -qm later later || true`)
			_, err := w.Apply(t.Context(), ApplyOptions{Branch: "work", Confirm: agree})
			if name != "in a monorepo" {
				wantError(t, err, "no git repository")
				return
			}
			check(t, err)
			same(t, "the branch", w.you(`git show work:api work:web/new`), "sibling-line\nnew\nmore")
			same(t, "your later commit after a merge", w.you(`rm local.json; git stash -qu; git merge -q --no-edit work; cat later`), "later")
			same(t, "what the lists above the folder ignore", w.agent(`mkdir dist node_modules; touch dist/x node_modules/x; git check-ignore dist/x node_modules/x a`), "dist/x\nnode_modules/x")
		})
	}
}

const withSubmodule = `git init -qb main ../lib; (cd ../lib; seq 5 >l; git add l; git commit -qm lib)
` + repo + `for name in lib unused; do git -c protocol.file.allow=always submodule -q add ../lib $name; done; git commit -qm submodules; git submodule -q deinit unused
`

func TestSubmodules(t *testing.T) {
	t.Parallel()
	w := copied(t, withSubmodule+`echo yours >>lib/l; git init -q tools; echo tool >tools/t`)
	const status = `git status --porcelain; git submodule status; git -C lib status --porcelain; cat tools/t`
	same(t, "the copy", w.agent(status), w.you(status))

	w.agent(`cd lib; git commit -qam agent; echo loose >n; cd ..; git commit -qam bump; echo more >>tools/t
		git init -q crate; echo '/target' >crate/.gitignore; mkdir crate/target; touch crate/main.rs crate/target/out`)
	wantText(t, w.diff(DiffOptions{}), "+++ b/lib/n", "agent (in lib)", "+++ b/tools/t")
	before := stateOf(t, filepath.Join(w.Folder, "lib"))
	w.apply()
	w.undo()
	same(t, "the submodule after undo", stateOf(t, filepath.Join(w.Folder, "lib")), before)
	w.apply()
	same(t, "your folder", w.you(status+`; ls -A crate`), w.agent(status)+"\n.gitignore\nmain.rs")

	w.you(`cd lib; git add n; git commit -qm yours`)
	w.sync()
	same(t, "the copy after sync", w.agent(status), w.you(status))

	w.agent(`echo agent >>lib/l; echo agent >>a`)
	w.you(`echo yours >>lib/l`)
	w.refusedApply("conflict", "lib/l")

	w.agent(`git clone -q ../lib unused; echo stranded >>unused/l`)
	wantError(t, w.Save(t.Context()), "unused", "postern cp")
}

func TestLargeFiles(t *testing.T) {
	t.Parallel()
	need.Program(t, "git-lfs")
	w := copied(t, repo+`git lfs install --local >/dev/null; git lfs track '*.bin' >/dev/null; chmod 644 .gitattributes; head -c 300000 /dev/urandom >old.bin; git add -A; git commit -qm large
		head -c 300000 /dev/urandom >loose.bin`)
	same(t, "the copy's files", filesOf(t, w.sandbox), filesOf(t, w.Folder))
	stored := w.agent(`ls -i .git/lfs/objects/*/*/$(sha256sum old.bin | cut -c-64)`)
	same(t, "the changes of a new copy", w.changes(), "none")
	same(t, "an unchanged file, which is not stored again", w.agent(`ls -i .git/lfs/objects/*/*/$(sha256sum old.bin | cut -c-64)`), stored)
	// Postern's own filter exists only in a sandbox.
	same(t, "the copy's status", w.agent(`git lfs install --local --force --skip-repo >/dev/null; git status --porcelain`), "?? loose.bin")
	w.agent(`head -c 300000 /dev/urandom >new.bin; git add new.bin; git commit -qm new; echo more >>old.bin`)
	w.roundTrip()
	same(t, "your files", filesOf(t, w.Folder), filesOf(t, w.sandbox))
	same(t, "your repository", w.you(`git status --porcelain; git cat-file -s HEAD:new.bin; git lfs fsck`), " M old.bin\n?? loose.bin\n131\nGit LFS fsck OK")

	w.you(`(head -c 2000 /dev/zero; echo ` + realKey + `) >key.bin`)
	w.refusedSync("holds API_KEY")
}

func TestALostRecordLosesNoWork(t *testing.T) {
	t.Parallel()
	w := copied(t, repo)
	w.agent(`echo agent >>a; git commit -qam agent; echo loose >>b`)
	w.you(`git for-each-ref --format='delete %(refname)' refs/postern | git update-ref --stdin; echo yours >>src/c; git commit -qam yours`)
	check(t, os.RemoveAll(w.StateDir))
	w.create()
	w.roundTrip()
	same(t, "your files", w.you(`tail -qn 1 a b src/c`), "agent\nloose\nyours")
}

func TestAnInterruptedFirstCopyIsMadeAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, repo)
	w.agent(`touch .postern-unfinished half; git init -q`)
	w.create()
	same(t, "the copy", w.agents(), w.yours())

	w.agent(`touch .postern-unfinished; echo work >>a`)
	w.create()
	w.sync()
	same(t, "the agent's work", w.agent(`tail -n 1 a`), "work")
}

func TestALongCopyShowsProgress(t *testing.T) {
	t.Parallel()
	reader, writer, err := os.Pipe()
	check(t, errors.Join(err, reader.SetReadDeadline(time.Now().Add(time.Minute))))
	p := &progress{}
	p.begin("sending its history", 200)
	p.advance(50)
	defer p.show(writer)()
	line := make([]byte, 100)
	n, err := reader.Read(line)
	check(t, err)
	wantText(t, string(line[:n]), "Copying your folder: sending its history, 25%")
}

func TestPatterns(t *testing.T) {
	for pattern, names := range map[string][2]string{
		".env":       {".env a/b/.env .env/x", ".env.local a.env"},
		"/.env":      {".env", "a/.env"},
		"[!a]*.key":  {"b.key x/b.key", "a.key"},
		"a/*.key":    {"a/x.key a/x.key/y", "b/a/x.key a/b/x.key"},
		"a/**/k":     {"a/k a/b/c/k", "k b/k"},
		"app/[id]/x": {"app/[id]/x app/i/x", "app/id/x"},
	} {
		for i, want := range []bool{true, false} {
			for name := range strings.FieldsSeq(names[i]) {
				same(t, pattern+" on "+name, matches([]string{pattern}, name), want)
			}
		}
	}
}

func TestARefusedFirstCopyLeavesNoSnapshot(t *testing.T) {
	t.Parallel()
	w := newWorld(t, `echo `+realKey+` >notes`)
	wantError(t, w.Create(t.Context()), "notes holds API_KEY")
	same(t, "what is left", shell(t, w.dir, `echo *`), "folder sandbox")
}

func TestASecretThatIsConfiguredLaterIsLookedForInTheCopy(t *testing.T) {
	t.Parallel()
	w := copied(t, repo+`echo value-in-history >old; git add old; git commit -qm old; git rm -q old; git commit -qm gone; echo built >.gitignore`)
	w.agent(`echo value-in-an-ignored-file >built`)
	dial, dials := w.Dial, 0
	w.Dial = func(ctx context.Context) (io.ReadWriteCloser, error) {
		dials++
		return dial(ctx)
	}
	rescan := func(later Secret) error {
		w.Secrets["LATER"] = later
		return w.Rescan(t.Context())
	}
	check(t, w.Rescan(t.Context()))
	check(t, rescan(Secret{Value: "value-that-is-nowhere"}))
	check(t, w.Rescan(t.Context()))
	check(t, rescan(Secret{Value: "first-value", Command: []string{"token"}}))
	check(t, rescan(Secret{Value: "second-value", Command: []string{"token"}}))
	same(t, "the number of searches", dials, 2)
	wantError(t, rescan(Secret{Value: "value-in-history"}), "already holds", "the blob ", " in .git holds LATER")
	wantError(t, rescan(Secret{Value: "value-in-an-ignored-file"}), "\n  built holds LATER")
	w.sync()
	wantError(t, w.Rescan(t.Context()), "built holds LATER")
}
