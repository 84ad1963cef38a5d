package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestWorkspaceIsNotTrusted(t *testing.T) {
	const key = "sk-real-0123456789abcdef"
	s := newSandbox(t, nil, settings{})
	s.env = append(s.env, keyVar+"="+key)
	host := place(func(t testing.TB, args ...string) result {
		t.Helper()
		return command{Args: args, Dir: s.workspace, Env: s.env}.run(t)
	})
	// The configuration lies in the workspace, as it does by default.
	file := filepath.Join(s.workspace, "postern.yaml")
	configure := func(hide string) {
		write(t, file, "version: 1\nname: "+s.name+"\nplugins: {./tools/mine: true}\nagent: {command: [sleep, infinity], hide: ["+hide+"]}\n"+
			"secrets: {"+keyVar+": {hosts: ["+apiHost+"]}}\negress: {default: none}\ndns: {upstreams: ['127.0.0.1:53']}\n")
	}
	check(t, os.Remove(filepath.Join(s.dir, "postern.yaml")))
	s.dir = s.workspace
	host.shell(t, `git init -q --template= ; mkdir -p app tools/mine; echo "KEY=$1" > app/.env
		printf 'version: 1\ndescription: A test\n' > tools/mine/plugin.yaml`, key).want(t, 0)

	configure("")
	s.postern(t, "up", "--yes").want(t, 1, "app/.env holds "+keyVar)
	configure("app/.env")
	s.postern(t, "up", "--yes").want(t, 0, "online")

	t.Run("what is guarded cannot be read, changed or renamed", func(t *testing.T) {
		s.shell(t, `test ! -s app/.env; touch app/new tools/new; mkdir free; mv free moved
			for path in app app/.env tools tools/mine postern.yaml .git .git/hooks; do
				if mv -T "$path" "$path.old"; then exit 1; fi
			done
			for path in postern.yaml tools/mine/plugin.yaml tools/mine/new .git/hooks/pre-commit; do
				if touch "$path"; then exit 1; fi
			done`).want(t, 0)
	})
	t.Run("git works, and run reports what it could run on the host", func(t *testing.T) {
		s.postern(t, "run", "--", "sh", "-euc", `git add tools; git commit -qm first; git init -q --bare /tmp/remote
			git remote add origin /tmp/remote; git push -qu origin HEAD; git config core.pager planted`).
			want(t, 0, ".git/config: core.pager = planted")
	})
	t.Run("the configuration can be edited on the host", func(t *testing.T) {
		s.postern(t, "deny", "denied.example.test").want(t, 0)
		s.shell(t, `grep -q denied.example.test postern.yaml; ! touch postern.yaml`).want(t, 0)
		host.shell(t, `cp postern.yaml draft; mv draft postern.yaml; cp app/.env copy`).want(t, 0)
		s.postern(t, "reload").want(t, 1, "copy holds "+keyVar)
		s.shell(t, `rm copy; touch postern.yaml`).want(t, 0)
		s.postern(t, "up").want(t, 0, "to protect /workspace/postern.yaml again")
		s.shell(t, `! touch postern.yaml`).want(t, 0)
	})

	const why = "Moving the file out of the workspace is the only sure way"
	// interrupt runs script on the host while a command of the agent's waits.
	interrupt := func(t *testing.T, script string) result {
		return host.shell(t, `"$1" exec -- sh -c 'touch waiting; exec sleep 60' & command=$!
			while ! rm waiting 2>/dev/null; do kill -0 $command; sleep 0.05; done
			`+script+`; wait $command`, filepath.Join(binDir, "postern"))
	}
	wantOnlyInit := func(t *testing.T, agent container) {
		eventually(t, func() error {
			if top := docker(t, "top", string(agent), "-o", "pid,args").want(t, 0); strings.Contains(top, "sleep") {
				return errors.New(top)
			}
			return nil
		})
	}
	t.Run("a save by rename stops the agent until up", func(t *testing.T) {
		interrupt(t, "cp app/.env ../draft; mv ../draft app/.env").want(t, 1, "/workspace/app/.env", why)
		agent := s.container(t, "agent")
		wantOnlyInit(t, agent)
		agent.logs(t).want(t, 0, why)
		docker(t, "restart", string(agent)).want(t, 0)
		eventually(t, func() error { return s.postern(t, "status").is(0, "offline", why) })
		s.exec(t, "true").want(t, 1, why)
		wantOnlyInit(t, agent)
		s.up(t).shell(t, `test ! -s app/.env`).want(t, 0)
	})
	t.Run("so does a save that keeps the old file as a backup", func(t *testing.T) {
		interrupt(t, "mv app/.env app/.env~; cp app/.env~ app/.env").want(t, 1, why)
		s.postern(t, "up").want(t, 1, "app/.env~ holds "+keyVar)
		host.shell(t, "rm app/.env~").want(t, 0)
		s.up(t)
	})
	t.Run("no link stays where a restart would mount it", func(t *testing.T) {
		for _, mount := range inspect[[]struct{ Source string }](t, string(s.container(t, "agent")), ".Mounts") {
			if filepath.Base(mount.Source) == "postern.yaml" {
				t.Errorf("%s is mounted from the workspace, where a link can take its place", mount.Source)
			}
		}
		interrupt(t, "mv postern.yaml kept; ln -s kept postern.yaml").want(t, 1, "a symbolic link took the place")
		eventually(t, func() error { return os.Remove(file + ".refused-link") })
		host.shell(t, "mv kept postern.yaml").want(t, 0)
	})
	s.postern(t, "down").want(t, 0, ".git/config: core.pager = planted")
	if again := s.postern(t, "down"); strings.Contains(again.Stderr, "planted") {
		t.Errorf("a second down repeats the report: %s", again.Stderr)
	}
}
