package e2e

import (
	"os"
	"path/filepath"
	"testing"
)

func (s dockerSandbox) testBinds(t *testing.T) {
	s.shell(t, `mkdir -p binds/sub; cd binds; echo single >file; echo linked >sub/f; ln -s sub inside; ln -s /run out
		docker run --rm -v $PWD/file:/etc/passwd --mount type=bind,src=$PWD/inside,dst=/in -v $PWD/new:/new --user $(id -u) base \
			sh -c 'cat /etc/passwd /in/f; echo written >/new/f'
		cat new/f`).want(t, 0, "single\nlinked\nwritten")
	s.shell(t, `docker run --rm -v /workspace/binds/out:/x base ls /x`).want(t, 125, "leads out of /workspace")

	s.shell(t, `cd binds; docker create --name late -v $PWD/sub:/x base ls /x
		docker inspect -f '{{.HostConfig.Binds}}' late; mv sub moved; ln -s /run sub`).want(t, 0, "[/workspace/binds/sub:/x]")
	s.exec(t, "docker", "start", "--attach", "late").want(t, 1, "leads out of /workspace")
	s.exec(t, "docker", "cp", "late:/x", "-").want(t, 1, "leads out of /workspace")
	s.shell(t, `cd binds; rm sub; mkdir sub; touch sub/anew; docker start -a late; docker rm late`).want(t, 0, "anew")
}

func (s dockerSandbox) testSeesTheCopy(t *testing.T) {
	s.shell(t, `docker run --rm -v /workspace:/w base sh -euc 'test ! -e /w/app/.env; test ! -e /w/private; echo inner >/w/from-container'
		cat from-container; mkdir context; echo "FROM base" >context/Dockerfile; docker build -q context`).want(t, 0, "inner")
	if _, err := os.Stat(filepath.Join(s.workspace, "from-container")); err == nil {
		t.Error("a container wrote the user's folder")
	}
	s.shell(t, `docker run --rm -v /workspace:/w:ro base touch /w/x`).want(t, 1, "Read-only file system")
}

func (s dockerSandbox) testPlantedPrivilege(t *testing.T) {
	s.shell(t, `mkdir -m 777 planted; cd planted
		docker run --name planter -v $PWD:/w base sh -euc '
			cp /bin/curl /tmp/su; chmod 4755 /tmp/su; stat -c "elsewhere %a" /tmp/su
			cp /bin/curl /w/chmod; chmod 6755 /w/chmod; cp -p /tmp/su /w/copied; ln -s /w/chmod /tmp/link; chmod 4755 /tmp/link
			if setcap cap_sys_admin+ep /w/chmod || mknod /w/null c 1 3; then exit 1; fi'
		docker cp planter:/tmp/su - >/tmp/su.tar; docker cp - planter:/w </tmp/su.tar # in a pipe, each would wait for the other's lock
		if tar -C /dev -c null | docker cp - planter:/w; then exit 1; fi
		docker rm planter; test -z "$(/sbin/getcap -r .)"`).want(t, 0, "elsewhere 4755")
	s.shell(t, `cd planted; cp /bin/true lent; cp /bin/true by-acl; chmod 2745 by-acl; cp $1 ../planter
		$1 lend socket lent &
		docker run --rm -v $PWD:/w -v /workspace/planter:/probe base sh -euc '
			until [ -e /w/socket ]; do sleep 0.1; done; /probe borrow /w/socket
			chown 0:0 /w/by-acl; /probe acl /w/by-acl
			mkdir /root2; cp /probe /root2; cp /probe /root2/su; chroot /root2 /probe setuid /su; stat -c "in a chroot %a" /root2/su'
		wait`, probe).want(t, 0, "in a chroot 4755")
	if got := s.shell(t, `echo $(stat -c %a planted/*)`).want(t, 0); got != "755 755 755 755 755" {
		t.Errorf("the planted files have the modes %s", got)
	}
}

// testStepsKeepApart tries to put a step, which may set file capabilities, within reach of the workspace.
func (s dockerSandbox) testStepsKeepApart(t *testing.T) {
	s.client(t, `export DOCKER_BUILDKIT=0
		printf 'FROM base\nLABEL step=waits\nRUN until [ -e /go ]; do sleep 0.1; done\nVOLUME /shared\nRUN ! setcap cap_net_raw+p /bin/curl\n' >Dockerfile
		docker build . & build=$!
		until step=$(docker ps -q --filter label=step=waits | grep .); do kill -0 $build; sleep 0.1; done
		for kind in pid network; do if docker run --rm --$kind container:$step -v /workspace:/w base true; then exit 1; fi; done
		docker exec -d $step touch /go; wait $build`).want(t, 0, "a build step may not share a namespace")
}
