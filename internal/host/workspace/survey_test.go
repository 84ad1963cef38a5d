package workspace

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// surveyed returns a repository with a baseline, and runs shell scripts in it.
func surveyed(t *testing.T, before string) (run func(script string) (report string), baseline Baseline) {
	t.Helper()
	cfg := project(t, "agent: {workspace: w}", "w/", "outside/config = [core]\npager = private")
	baseline = Baseline(filepath.Join(t.TempDir(), "baseline"))
	shell := func(script string) {
		cmd := exec.Command("sh", "-euc", script)
		cmd.Dir = cfg.Agent.Workspace
		cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1", "EMAIL=a@example.test", "GIT_AUTHOR_NAME=A", "GIT_COMMITTER_NAME=A"}
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", script, err, output)
		}
	}
	shell(before)
	check(t, baseline.Record(t.Context(), cfg))
	return func(script string) string {
		shell(script)
		check(t, baseline.Record(t.Context(), cfg)) // as a second `up` does
		report, err := baseline.Report(t.Context(), cfg.Agent.Workspace)
		check(t, err)
		return report
	}, baseline
}

func TestSettingsThatRunCode(t *testing.T) {
	run, _ := surveyed(t, "git init -q")
	settings := strings.Fields(`core.fsmonitor=x core.hookspath=x core.sshcommand=x core.pager=x core.editor=x core.askpass=x
		core.gitproxy=x core.worktree=x core.alternaterefscommand=x pager.log=x sequence.editor=x filter.a.clean=x filter.a.process=x
		diff.external=x diff.a.textconv=x diff.a.command=x merge.a.driver=x mergetool.a.cmd=x difftool.a.path=x credential.helper=x
		credential.https://a.test.helper=x alias.st=!x alias.r=rebase,-xy include.path=x includeif.onbranch:a.path=x gpg.program=x
		gpg.ssh.defaultkeycommand=x remote.o.uploadpack=x remote.o.url=ext::x url.ext::x.insteadof=y protocol.ext.allow=always
		submodule.a.update=!x interactive.difffilter=x trailer.a.cmd=x hook.a.command=x lfs.customtransfer.a.path=x`)
	var script string
	var want []string
	for _, setting := range settings {
		key, value, _ := strings.Cut(strings.ReplaceAll(setting, ",", " "), "=")
		script += fmt.Sprintf("git config --file new '%s' '%s'\n", key, value)
		want = append(want, ".git/config: "+key+" = "+value+"\n")
	}
	wantIn(t, run(script+"cat new >> .git/config"), want...)
}

func TestWhatAppeared(t *testing.T) {
	const repo, commit = "git init -q\n", "git commit -q --allow-empty -m a\n"
	for name, test := range map[string]struct{ before, after, want string }{
		"ordinary work": {repo + "git config core.pager less; echo x > .git/hooks/pre-push; git init -q old; git init -q --bare ../remote",
			commit + "git remote add o ../remote; git push -qu o HEAD; git config user.name B; git config alias.co checkout; git gc -q; git stash", ""},
		"a changed value":    {repo + "git config core.pager less", "git config core.pager more", "core.pager = more"},
		"odd syntax":         {repo, `printf '[CoRe] FSmonitor = "a\\\nb"' >> .git/config`, "core.fsmonitor = ab"},
		"control characters": {repo, `git config core.pager "$(printf 'a\033[2J\nb')"`, `"core.pager = a\x1b[2J\nb"`},
		"an old include":     {repo + "git config include.path ../team; touch team", "git config --file team core.editor x", "team: core.editor = x"},
		"an include loop":    {repo, "printf '[include]\npath=config\npath=config\npath=config\n' >> .git/config", "include.path = config"},
		"an old hooksPath":   {repo + "git config core.hooksPath h; mkdir h; echo a > h/pre-commit", "echo b > h/pre-commit", "h/pre-commit: is a new or changed hook"},
		"a hook made to run": {repo + "echo a > .git/hooks/pre-push", "chmod +x .git/hooks/pre-push", "pre-push: is a new or changed hook"},
		"a hook's script":    {repo + "echo a > s; ln -s ../../s .git/hooks/pre-push", "echo b > s", "pre-push: is a new or changed hook"},
		"commondir":          {repo, "mkdir c; echo ../c > .git/commondir", ".git/commondir: takes settings and hooks from ../c"},
		"config.worktree":    {repo, "git config --file .git/config.worktree core.pager x", "config.worktree: core.pager = x"},
		"a worktree's":       {repo + commit + "git worktree add -q t", "git config --file .git/worktrees/t/config.worktree core.pager x", "t/config.worktree: core.pager"},
		"a module's hook":    {repo + "git init -q --bare .git/modules/m", "echo x > .git/modules/m/hooks/post-checkout", ".git/modules/m/hooks/post-checkout"},
		"a nested one":       {repo, "git init -q a/b; git -C a/b config core.fsmonitor x", "a/b/.git/config: core.fsmonitor = x"},
		"a bare one":         {repo, "git init -q --bare docs", "docs: is a new repository"},
		"the first one":      {":", repo + "echo x > .git/hooks/pre-commit", ".git/hooks/pre-commit"},
		"a pointer":          {repo, "mkdir a; echo 'gitdir: /x' > a/.git", "a/.git: points git elsewhere: gitdir: /x"},
		"a swapped link":     {"git init -q --bare a; git init -q --bare b; ln -s a .git", "rm .git; ln -s b .git", ".git: is a link to b"},
		"a link out":         {repo, "ln -sf ../../outside/config .git/config", ".git/config: leads to "},
		"a rebase":           {repo, "mkdir .git/rebase-merge; echo 'exec x' > .git/rebase-merge/git-rebase-todo", "would run: exec x"},
		"a FIFO":             {repo, "rm .git/config; mkfifo .git/config", ".git/config: cannot be checked: not a regular file"},
		"a sparse file":      {repo, "dd if=/dev/null of=.git/config bs=1 seek=100000000000", "cannot be checked: larger than 1 MiB"},
		"bad syntax":         {repo, "echo '[' >> .git/config", "git does not parse it"},
	} {
		t.Run(name, func(t *testing.T) {
			run, _ := surveyed(t, test.before)
			report := run(test.after)
			if wantIn(t, report, test.want); (test.want == "" && report != "") || strings.Contains(report, "private") {
				t.Errorf("unwanted report:\n%s", report)
			}
		})
	}
}

func TestReportLastsUntilGoneOrForgotten(t *testing.T) {
	run, baseline := surveyed(t, "git init -q; git config credential.helper '!echo password=hunter2'")
	if text, err := os.ReadFile(string(baseline)); err != nil || strings.Contains(string(text), "hunter2") {
		t.Errorf("the baseline holds %s, %v", text, err)
	}
	const plant = `git config core.fsmonitor "touch $PWD/ran"`
	wantIn(t, run(plant), "core.fsmonitor")
	wantIn(t, run("test ! -e ran"), "core.fsmonitor")
	if report := run("git config --unset core.fsmonitor"); report != "" {
		t.Errorf("after its removal: %s", report)
	}
	run(plant)
	check(t, baseline.Forget())
	if report := run(":"); report != "" {
		t.Errorf("with a new baseline: %s", report)
	}
}
