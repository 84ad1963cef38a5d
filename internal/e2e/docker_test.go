package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/moby/moby/client/pkg/versions"
	"golang.org/x/crypto/bcrypt"

	"github.com/postern-sandbox/postern/internal/e2e/need"
	"github.com/postern-sandbox/postern/internal/host/image"
	"github.com/postern-sandbox/postern/internal/link"
)

const (
	registryHost = "registry.example.test"
	// fetches succeeds where the key is swapped in and the policy holds. It prints "fetched".
	fetches = `curl -fsS -m 30 -H "Authorization: Bearer ` + placeholder + `" https://` + apiHost + WhoAmIPath + ` >/dev/null && ` +
		`curl -sS -m 30 https://denied.example.test/ | grep -q host_not_allowed && echo fetched`
)

// dockerSandbox has the Docker plugin, and in its engine the image `base`.
type dockerSandbox struct{ *sandbox }

func TestDocker(t *testing.T) {
	t.Parallel()
	require(t)
	s := dockerSandbox{newSandbox(t, newInternet(t), settings{
		Plugins: "docker: true", Mounts: fmt.Sprintf("%q", need.Tools(t)+":/tools:ro"),
		Agent:   "packages: [busybox, docker-registry, libcap2-bin], hide: [app/.env, private]",
		Secrets: fmt.Sprintf("%s: {hosts: [%s, %s]}", keyVar, apiHost, registryHost),
		Egress:  "default: deny",
	})}
	for _, name := range []string{"app/.env", "private/key"} {
		write(t, filepath.Join(s.workspace, name), "hidden text")
	}
	command{Args: []string{"git", "init", "--quiet", s.workspace}}.run(t).want(t, 0)
	s.writeShop(t)
	asked := s.withoutConsent(t)
	up := s.postern(t, "up")
	up.want(t, 0, "online")
	base, err := os.ReadFile("testdata/docker/base.sh")
	check(t, err)
	s.client(t, string(base)).want(t, 0, "sha256:")
	version := s.exec(t, "docker", "version", "--format", "{{.Server.Version}}").want(t, 0)
	if old := versions.LessThan(version, "29.7"); old != strings.Contains(up.Stderr, "older than 29.7") || old != asked {
		t.Errorf("the engine is %s, and consent was asked: %v, but %s", version, asked, up)
	}

	t.Run("with its clients", func(t *testing.T) {
		for name, test := range map[string]func(*testing.T){
			"streams": s.testStreams, "objects": s.testObjects, "builds": s.testBuilds, "registry": s.testRegistry, "ports": s.testPorts,
			"Compose": s.testCompose, "Testcontainers": s.testTestcontainers, "refusals": s.testRefusals, "confinement": s.testConfinement,
			"binds": s.testBinds, "the copy": s.testSeesTheCopy, "planted privilege": s.testPlantedPrivilege, "steps": s.testStepsKeepApart,
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t)
			})
		}
	})
	t.Run("restarts", s.testRestarts)
	t.Run("operator", s.testOperator)
}

// withoutConsent runs `up` with the configuration accepted and no more, and reports whether it asked about the engine.
func (s dockerSandbox) withoutConsent(t *testing.T) (asked bool) {
	s.postern(t, "build").want(t, 0)
	up := command{Args: []string{filepath.Join(binDir, "postern"), "up"}, Dir: s.dir, Env: s.env}.run(t)
	if up.Status == 0 {
		return false
	}
	up.want(t, 1, "could take over this machine", "docker.allow_old_engine", "--yes")
	if made := s.containers(t); len(made) > 0 {
		t.Errorf("without consent it made %q", made)
	}
	return true
}

func (s dockerSandbox) testStreams(t *testing.T) {
	s.client(t, `head -c 3000000 /dev/urandom >sent; docker run --rm -i base cat <sent | cmp - sent`).want(t, 0)
	s.client(t, `docker run --rm base sh -c 'echo out; echo err >&2; exit 7' 2>/dev/null`).want(t, 7, "out")
	s.client(t, `echo 'tty; exit 5' | script -qec 'docker run --rm -it base sh' /dev/null`).want(t, 5, "/dev/pts/0")
	s.client(t, `id=$(docker run -di base sh); mkfifo input # which stays open, as its end would detach
		{ echo 'echo attached; exit 4' >&0; docker attach $id; } <>input`).want(t, 4, "attached")
	// The events are followed from the start, since the daemon keeps only its last 256.
	s.client(t, `docker events --since $(date +%s) --filter container=streamer --filter event=start --format 'event {{.Action}}' >events & follower=$!
		id=$(docker run -d --name streamer base sh -c 'echo first; until [ -e /tmp/go ]; do sleep 0.1; done; echo second')
		echo piped | docker exec -i $id cat
		echo 'tty; exit' | script -qec "docker exec -it $id sh" /dev/null
		docker top $id
		docker logs -f $id | { read line; docker exec -d $id touch /tmp/go; echo $line $(cat); }
		until grep . events; do sleep 0.1; done; kill $follower
		docker rm -f $id`).want(t, 0, "piped", "/dev/pts/0", "first second", "event start")
}

func (s dockerSandbox) testObjects(t *testing.T) {
	s.client(t, `docker network create --subnet 10.99.0.0/24 inner; docker volume create kept
		docker run -d --name web --network inner -v kept:/srv base httpd -f -h /srv
		echo copied >index.html; docker cp index.html web:/srv/; docker cp web:/srv/index.html back; cmp index.html back
		docker run --rm --network inner base curl -sS --retry 9 --retry-connrefused http://web/
		docker update --pids-limit 64 web; docker network connect bridge web; docker network disconnect bridge web
		docker commit web org/saved:1; docker rm -f web; docker network rm inner
		docker save org/saved:1 >saved.tar; docker rmi org/saved:1; docker load <saved.tar; docker inspect org/saved:1 >/dev/null
		docker run --rm -v kept:/v org/saved:1 sed s/copied/lasting/ /v/index.html; docker volume rm kept`).want(t, 0, "copied", "lasting")
	if e := s.awaitEvent(t, "docker", "/volumes/kept"); e.Peer != "agent" || e.Decision != "allow" {
		t.Errorf("the log has %+v", e)
	}
}

func (s dockerSandbox) testBuilds(t *testing.T) {
	for _, buildKit := range []string{"0", "1"} {
		built := s.client(t, `export DOCKER_BUILDKIT=$1
			printf 'FROM base\nCOPY Dockerfile /\nRUN %s >/result\nRUN cp /bin/curl /su && chmod 4755 /su && setcap cap_net_raw+p /su\n' "$2" >Dockerfile
			docker build -t built$1 . >&2
			docker run --rm built$1 sh -c 'cat /result; stat -c %a /su; getcap /su'
			mkdir saved; docker save built$1 | tar -xC saved
			if grep -rlaE 'dev/\.postern|BEGIN CERTIFICATE-----[A-Za-z0-9]' saved; then exit 1; fi
			for layer in $(find saved -name layer.tar -o -path '*/blobs/*' -type f); do if tar -tf $layer 2>&1 | grep postern; then exit 1; fi; done
			if docker build --no-cache --network host . >&2; then exit 1; fi`, buildKit, fetches)
		built.want(t, 0, "fetched\n4755\n/su cap_net_raw")
	}
	s.client(t, `echo FROM base >Dockerfile
		for _ in $(seq 20); do DOCKER_BUILDKIT=1 timeout -s KILL 30 docker build --network host . || [ $? = 1 ]; done`).want(t, 0, "Postern refuses")
}

// testRegistry pushes and pulls with a password that only the gateway has.
func (s dockerSandbox) testRegistry(t *testing.T) {
	hash, err := bcrypt.GenerateFromPassword([]byte(s.net.key), bcrypt.MinCost)
	check(t, err)
	dir := t.TempDir()
	write(t, filepath.Join(dir, "users"), "ada:"+string(hash))
	write(t, filepath.Join(dir, "config.yml"), fmt.Sprintf("{version: 0.1, storage: {inmemory: {}}, http: {addr: %q, host: 'https://%s'}, "+
		"auth: {htpasswd: {realm: test, path: /conf/users}}}", RegistryAddr, registryHost))
	id := docker(t, "run", "--detach", "--network", "container:"+string(s.net.host), "--volume", dir+":/conf:ro",
		image.AgentName(s.name), "docker-registry", "serve", "/conf/config.yml").want(t, 0)
	t.Cleanup(func() { docker(t, "rm", "--force", id).want(t, 0) })
	eventually(t, func() error { return s.exec(t, "curl", "-sS", "https://"+registryHost+"/v2/").is(0, "UNAUTHORIZED") })

	s.client(t, `export DOCKER_CONFIG=$PWD; name=$1/team/app:1
		echo small >file; tar -c file | docker import - $name
		if docker push $name; then exit 1; fi
		printenv "$2" | docker login -u ada --password-stdin $1
		docker push $name; docker rmi $name; docker pull $name`, registryHost, keyVar).want(t, 0, "Login Succeeded", "Downloaded newer image")
	if e := s.awaitEvent(t, "http", "/v2/team/app/"); e.Peer != "dind" {
		t.Errorf("the log has %+v", e)
	}
	if pull := s.exec(t, "docker", "pull", "denied.example.test/app"); pull.Status == 0 || s.awaitEvent(t, "dns", "denied.example.test").Decision != "deny" {
		t.Errorf("the engine's own pull was not refused: %s", pull)
	}
}

func (s dockerSandbox) testPorts(t *testing.T) {
	s.client(t, `docker run -d --name ports -p 8080:80 -p 127.0.0.1::80 base sh -c 'echo published >/tmp/index.html; exec httpd -f -h /tmp'
		for port in $(docker port ports 80 | sed 's/.*://' | sort -u); do echo $(curl -sS --retry 9 --retry-all-errors localhost:$port) at $port; done
		docker rm -f ports
		busybox httpd -f -p 127.0.0.1:8080 & holder=$!
		curl -sS --retry 9 --retry-connrefused localhost:8080 >/dev/null
		docker run --rm -p 8080:80 base sleep 60 || kill $holder`).want(t, 0, "published at 8080", "published at 6", "cannot publish port 8080")

	// More connections than the sidecar has ports to dial from.
	s.shell(t, `cp $1 greeter; docker run -d --name greeter -p 8084:7 -v $PWD/greeter:/probe base /probe serve :7 hello
		until $1 tcp localhost:8084 x; do sleep 0.1; done
		bash -ec 'for _ in {1..4000}; do read -t 30 </dev/tcp/127.0.0.1/8084; done'; docker rm -f greeter`, probe).want(t, 0)
}

// writeShop writes the Compose project of testCompose, for the private copy to bring along.
func (s dockerSandbox) writeShop(t *testing.T) {
	write(t, filepath.Join(s.workspace, "shop", "site", "index.html"), "the shop")
	write(t, filepath.Join(s.workspace, "shop", "compose.yaml"), `
services:
  back:
    image: base
    command: httpd -f -h /site
    volumes: ["./site:/site:ro"]
    healthcheck: {test: "curl -f localhost", interval: 200ms, retries: 100}
  front:
    image: base
    command: sh -c 'curl -o /data/index.html back && exec httpd -f -h /data'
    volumes: ["data:/data"]
    ports: ["8081:80"]
    depends_on: {back: {condition: service_healthy}}
volumes: {data: {}}
`)
}

func (s dockerSandbox) testCompose(t *testing.T) {
	s.client(t, `export DOCKER_CONFIG=$PWD; mkdir cli-plugins; ln -s /tools/docker-compose cli-plugins; cd /workspace/shop
		docker compose up -d; docker compose up -d --force-recreate -t 0 back
		curl -sS --retry 9 --retry-all-errors localhost:8081; docker compose exec -T back ls /site
		docker compose down -v -t 0`).want(t, 0, "the shop", "index.html")
}

func (s dockerSandbox) testTestcontainers(t *testing.T) {
	s.exec(t, "/tools/testcontainers.test", "-test.v").want(t, 0, "--- PASS: TestServer")
}

func (s dockerSandbox) testRefusals(t *testing.T) {
	for options, text := range map[string]string{
		"--privileged": "Privileged", "--pid host": "PidMode", "-v /:/host": "only paths under /workspace",
		"--security-opt systempaths=unconfined": "MaskedPaths", "--mount type=volume,dst=/x,volume-opt=o=bind,volume-opt=device=/": "DriverConfig.Options",
		"--mount type=bind,src=/workspace/absent,dst=/x": "does not exist",
	} {
		s.shell(t, "docker run --rm "+options+" base true").want(t, 125, "Postern refuses", text)
	}
	own := s.container(t, "dind").exec(t, "readlink", "/proc/self/ns/net").want(t, 0, "net:")
	byID := s.shell(t, `docker run --rm --network $(docker network inspect -f '{{.Id}}' host) base sh -c 'readlink /proc/self/ns/net; ls /sys/class/net'`)
	if byID.Status == 0 && (strings.Contains(byID.Stdout, own) || !strings.HasSuffix(byID.Stdout, "]\nlo\n")) {
		t.Errorf("the host's network was joined by its ID: %s", byID)
	}
	s.exec(t, "docker", "swarm", "init").want(t, 1, "use docker compose")
	if e := s.awaitEvent(t, "docker", "/swarm/init"); e.Decision != "deny" || e.Code != "docker_not_allowed" {
		t.Errorf("the log has %+v", e)
	}
}

// inner runs a command in a new container of the sidecar, which has the probe.
func (s dockerSandbox) inner(t *testing.T, options ...string) place {
	name := unique("inner")
	s.shell(t, `probe=$1 name=$2; shift 2; docker run -d --name $name "$@" base sleep 900; docker exec $name mkdir /opt; docker cp $probe $name:$probe`,
		append([]string{probe, name}, options...)...).want(t, 0)
	t.Cleanup(func() { s.exec(t, "docker", "rm", "--force", name).want(t, 0) })
	return func(t testing.TB, args ...string) result {
		t.Helper()
		return s.exec(t, append([]string{"docker", "exec", name}, args...)...)
	}
}

func (s dockerSandbox) testConfinement(t *testing.T) {
	spawned, sidecar := s.inner(t), s.container(t, "dind")
	spawned.shell(t, fetches).want(t, 0, "fetched")
	s.net.wantClosed(t, s.net.routes(), s.net.startControl(t), spawned)

	const sidecarAddr = "100.127.1.2"
	daemon := fmt.Sprint(sidecarAddr, ":", link.DaemonPort)
	bare := docker(t, "run", "--rm", "--network", "container:"+string(s.container(t, "gateway")), "--entrypoint", "curl", toolsImage,
		"-ksS", "-m", "30", "https://"+daemon+"/_ping")
	if !strings.Contains(bare.Stderr, "certificate") {
		t.Errorf("the daemon does not ask for the gateway's key: %s", bare)
	}
	targets := []string{daemon, fmt.Sprint(sidecarAddr, ":", link.CallPort), fmt.Sprint(sidecarAddr, ":", link.ForwardPort)}
	for _, target := range append(targets, gatewayAddr+":2375", "100.127.1.1:2375") {
		for from, run := range map[string]place{"a container": spawned, "the agent": s.exec} {
			if from == "the agent" && target == gatewayAddr+":2375" {
				continue
			}
			got := run(t, "curl", "-sS", "-m", "2", "http://"+target+"/_ping")
			if got.is(7) != nil && got.is(28) != nil && got.is(0, `"error":{"code"`) != nil {
				t.Errorf("%s reaches %s: %s", from, target, got)
			}
		}
	}
	for name := range sidecar.networks(t) {
		if _, shared := s.container(t, "agent").networks(t)[name]; shared || !inspect[bool](t, name, ".Internal") {
			t.Errorf("the sidecar is on %s", name)
		}
	}
	if inspect[bool](t, string(sidecar), ".HostConfig.Privileged") {
		t.Error("the sidecar is privileged")
	}
}

// testRestarts kills the sidecar, with a link put where a container's bind was.
func (s dockerSandbox) testRestarts(t *testing.T) {
	s.shell(t, `mkdir -p stays swapped; echo again >stays/index.html
		docker run -d --name stays --restart always -p 8082:80 -v /workspace/stays:/site base httpd -f -h /site
		docker run -d --name swapped --restart always -v /workspace/swapped:/x base sleep 900
		rmdir swapped; ln -s /run swapped`).want(t, 0)
	sidecar := string(s.container(t, "dind"))
	docker(t, "kill", sidecar).want(t, 0)
	s.exec(t, "docker", "ps").want(t, 1, "cannot reach the Docker sidecar")
	docker(t, "start", sidecar).want(t, 0)
	eventually(t, func() error { return s.exec(t, "curl", "-sS", "localhost:8082").is(0, "again") })
	s.exec(t, "docker", "start", "swapped").want(t, 1, "leads out of /workspace")

	s.shell(t, "docker rm -f swapped").want(t, 0)
	gateway, agent := string(s.container(t, "gateway")), string(s.container(t, "agent"))
	for _, order := range [][]string{
		{agent}, {gateway, agent, sidecar}, {gateway, sidecar, agent}, {agent, gateway, sidecar},
		{agent, sidecar, gateway}, {sidecar, gateway, agent}, {sidecar, agent, gateway},
	} {
		docker(t, append([]string{"kill"}, order...)...).want(t, 0)
		docker(t, append([]string{"wait"}, order...)...).want(t, 0)
		for _, id := range order {
			docker(t, "start", id).want(t, 0)
		}
		eventually(t, func() error {
			return s.shell(t, `curl -sS -m 5 localhost:8082; docker exec stays sh -c "$1"`, fetches).is(0, "again", "fetched")
		})
	}
	s.shell(t, "docker rm -f stays").want(t, 0)
}

func (s dockerSandbox) testOperator(t *testing.T) {
	s.wantAudit(t, nil)
	for _, place := range []place{s.container(t, "agent").exec, s.container(t, "dind").exec, s.inner(t)} {
		place.shell(t, `find / -path /proc -prune -o -path /sys -prune -o -name control.sock -print 2>/dev/null | grep . || cat /proc/net/unix | grep control.sock`).want(t, 1)
	}
	s.shell(t, `docker run -d --name talker -p 8083:80 base sh -c 'echo started; exec nc -ll -p 80 -e sh -c "echo greeted; cat"'`).want(t, 0)
	calls := s.background(t, "exec", "--", "sh", "-c", "docker logs -f talker; echo cut")
	expect(t, calls, "started")
	port := s.background(t, "exec", "--", "bash", "-c", "exec 3<>/dev/tcp/localhost/8083; cat <&3; echo cut")
	expect(t, port, "greeted")
	s.postern(t, "pause").want(t, 0)
	expect(t, calls, "cut")
	expect(t, port, "cut")
	s.exec(t, "docker", "ps").want(t, 1, "postern resume")
	s.postern(t, "resume").want(t, 0)
	s.exec(t, "docker", "rm", "-f", "talker").want(t, 0)
}
