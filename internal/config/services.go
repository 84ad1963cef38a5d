package config

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/plugin"
)

// maxServices keeps a sandbox within the 31 networks that Docker has by default.
const maxServices = 16

// Service is a sidecar: a container that the agent reaches by its name.
type Service struct {
	// Image and Build exclude each other. With neither, Packages go on Postern's base.
	Image    string          `yaml:"image"`
	Build    string          `yaml:"build"`
	Packages []string        `yaml:"packages"`
	Steps    []contract.Step `yaml:"steps"`
	// Entrypoint, unless nil, replaces the image's entrypoint and command.
	Entrypoint []string          `yaml:"entrypoint"`
	Command    []string          `yaml:"command"`
	Env        map[string]string `yaml:"env"`
	// User is "USER[:GROUP]", by name or number.
	User string `yaml:"user"`
	// Volumes maps the name of a volume, which is the sidecar's alone, to where it is mounted.
	Volumes  map[string]string `yaml:"volumes"`
	Mounts   []Mount           `yaml:"mounts"`
	Limits   Resources         `yaml:"limits"`
	ReadOnly bool              `yaml:"read_only"`
	// Ready is a command that succeeds once the sidecar serves.
	Ready        []string      `yaml:"ready"`
	ReadyTimeout time.Duration `yaml:"ready_timeout"`
	// Egress gives the sidecar a link to the gateway.
	Egress bool `yaml:"egress"`
	// Secrets names those that it may use, and whose placeholders it gets.
	Secrets []string `yaml:"secrets"`
}

var (
	// serviceName is one label of a host name, so that it cannot stand in for a host outside.
	serviceName      = regexp.MustCompile(`^[a-z][a-z0-9]*([_-][a-z0-9]+)*$`)
	reservedServices = []string{"agent", "gateway", "dind", "localhost"}
	userAndGroup     = regexp.MustCompile(`^\w[\w.-]*(:\w[\w.-]*)?$`)
)

// ServiceNames returns the sidecars' names, sorted.
func (c *Config) ServiceNames() []string { return slices.Sorted(maps.Keys(c.Services)) }

func (v *validator) services() {
	if len(v.cfg.Services) > maxServices {
		v.fail("services", "lists %d sidecars, and the limit is %d", len(v.cfg.Services), maxServices)
	}
	for name, service := range v.cfg.Services {
		key := "services." + name
		if !serviceName.MatchString(name) || len(name) > 40 {
			v.fail(key, "expected a name of at most 40 lower-case letters and digits that starts with a letter, with single - or _ between them")
		} else if slices.Contains(reservedServices, name) || strings.HasPrefix(name, "postern-") {
			v.fail(key, "this name is Postern's own: choose another")
		}
		v.service(key, &service)
		v.cfg.Services[name] = service
	}
}

func (v *validator) service(key string, service *Service) {
	v.base(key, service.Image, &service.Build, service.Packages)
	v.steps(key+".steps", service.Steps)
	if service.Image == "" && service.Build == "" && len(service.Entrypoint)+len(service.Command) == 0 {
		v.fail(key, "has nothing to run: give it an `image`, a `build`, or `packages` and a `command`")
	}
	for name, argv := range map[string][]string{"entrypoint": service.Entrypoint, "command": service.Command, "ready": service.Ready} {
		if len(argv) > 0 && argv[0] == "" {
			v.fail(key+"."+name, "must start with a program, as in [redis-cli, ping]")
		}
	}
	if use, ok := v.cfg.pluginAt(key + ".command"); ok && len(use.Options) > 0 && plugin.ScriptsAcross(service.Entrypoint, service.Command) {
		v.fail(key+".command", "is the script that the entrypoint runs, where an option could become code: put the interpreter and its script in one list")
	}
	v.bounded(key+".command", [][]string{service.Entrypoint, service.Command, service.Ready})
	if v.has(key+".user") && !userAndGroup.MatchString(service.User) {
		v.fail(key+".user", "got %q, expected a name or a number, as in redis or 1000:1000", service.User)
	}
	v.environment(key+".env", service.Env, service.Secrets)
	v.mounts(key+".mounts", service.Mounts)
	v.volumes(key+".volumes", service.Volumes)

	if !v.has(key + ".limits.memory") {
		service.Limits.Memory = 2 << 30
	}
	if !v.has(key + ".limits.pids") {
		service.Limits.PIDs = 1024
	}
	if !v.has(key + ".ready_timeout") {
		service.ReadyTimeout = 2 * time.Minute
	}
	v.resources(key+".limits", service.Limits)
	within(v, key+".ready_timeout", service.ReadyTimeout, time.Second, time.Hour)

	if len(service.Secrets) > 0 && !service.Egress {
		v.fail(key+".secrets", "a placeholder works only through the gateway: add `egress: true`, or put a value that is no secret under `env`")
	}
	v.each(key+".secrets", service.Secrets, func(name string) error {
		if _, ok := v.cfg.Secrets[name]; !ok {
			return fmt.Errorf("%q is not a secret of this sandbox: bind it to its hosts under `secrets`, at the top of the file", name)
		}
		return nil
	})
}
