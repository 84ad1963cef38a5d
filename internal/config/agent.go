package config

import (
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/distribution/reference"
)

// maxPorts keeps the gateway's forwarding ports within their range.
const maxPorts = 256

var (
	packageName  = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9+._:=~-]*[A-Za-z0-9+])?$`)
	variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
)

// IsPackageName reports whether name is one package, and nothing that a package manager
// would read as an option, a pattern, a file or (with a final "-") a removal.
func IsPackageName(name string) bool { return packageName.MatchString(name) }

func (v *validator) agent(agent *Agent) {
	v.base("agent", agent.Image, &agent.Build, agent.Packages)
	if len(agent.Command) > 0 && agent.Command[0] == "" {
		v.fail("agent.command", "must start with a program, as in [sleep, infinity]")
	}
	// A plugin's `interactive` describes the plugin's command, not one that the user put in its place.
	if v.has("agent.command") && v.cfg.Origin("agent.command") == "" && v.cfg.Origin("agent.interactive") != "" {
		agent.Interactive = false
	}
	if agent.Channel != nil {
		v.channel(agent)
	}
	agent.Workspace = v.hostPath("agent.workspace", agent.Workspace)
	v.mounts("agent.mounts", agent.Mounts)
	v.volumes("agent.volumes", agent.Volumes)
	v.steps("agent.steps", agent.Steps)
	v.files(agent.Files)
	v.gitSettings(agent.Git)
	v.bounded("agent.files", []any{agent.Files, agent.Git})
	v.privateCopy(agent)
	v.environment("agent.env", agent.Env, v.cfg.SecretNames())
	v.ports(agent.Ports)
	v.resources("agent.limits", agent.Limits)
}

// privateCopy checks the keys that say what goes into the private copy.
func (v *validator) privateCopy(agent *Agent) {
	v.filePatterns("agent.copy", agent.Copy)
	v.filePatterns("agent.hide", agent.Hide)
	if v.has("agent.depth") {
		within(v, "agent.depth", agent.Depth, 1, 1_000_000)
	}
	if !agent.Share {
		return
	}
	if v.cfg.Origin("agent.share") != "" {
		v.fail("agent.share", "only postern.yaml can share your folder: set it there")
	}
	for key, set := range map[string]bool{"agent.copy": len(agent.Copy) > 0, "agent.hide": len(agent.Hide) > 0, "agent.depth": agent.Depth > 0} {
		if set {
			v.fail(key, "cannot be used together with agent.share, which shows the agent your whole folder: remove one of the two")
		}
	}
}

// filePatterns checks and cleans patterns for files in the workspace.
func (v *validator) filePatterns(key string, patterns []string) {
	for i, written := range patterns {
		key := fmt.Sprintf("%s[%d]", key, i)
		patterns[i] = path.Clean(strings.TrimSpace(written))
		_, malformed := path.Match(patterns[i], "")
		switch relative := strings.TrimPrefix(patterns[i], "/"); {
		case relative == "." || !filepath.IsLocal(relative) || strings.HasPrefix(relative, "~/"):
			v.fail(key, "%q is not a path inside the workspace, such as .env or config/*.key", written)
		case malformed != nil:
			v.fail(key, "%q is not a valid pattern: close each [ with ]", written)
		case strings.ContainsAny(relative, `\{},“”‘’`) || relative[0] == '!':
			v.fail(key, "%q uses syntax that is not supported: list each pattern by itself, with / between folders, "+
				"and with no wildcards but *, ?, ** and [...]", written)
		}
	}
}

// base checks what the image of the container at key is made from.
func (v *validator) base(key, image string, build *string, packages []string) {
	if v.has(key + ".image") {
		if _, err := reference.ParseAnyReference(image); err != nil {
			v.fail(key+".image", "%q is not an image such as debian:bookworm-slim", image)
		}
	}
	if v.has(key + ".build") {
		if v.has(key + ".image") {
			v.fail(key+".build", "cannot be used together with %s.image (%s): keep one", key, v.Place(key+".image"))
		}
		*build = v.hostPath(key+".build", *build)
	}
	v.each(key+".packages", packages, func(name string) error {
		return unless(IsPackageName(name), "%q is not one package's name, such as ripgrep", name)
	})
}

// environment checks the variables of a container that holds the placeholders of secrets.
func (v *validator) environment(key string, env map[string]string, secrets []string) {
	for name := range env {
		if err := checkVariable(name); err != nil {
			v.fail(key+"."+name, "%v", err)
		} else if slices.Contains(secrets, name) {
			v.fail(key+"."+name, "is also a secret (%s), whose placeholder fills this variable: remove one of the two", v.Place("secrets."+name))
		}
	}
}

func (v *validator) resources(key string, limits Resources) {
	within(v, key+".memory", limits.Memory, 32<<20, 16<<40)
	within(v, key+".pids", limits.PIDs, 32, 4<<20)
	if v.has(key + ".cpus") {
		within(v, key+".cpus", limits.CPUs, 0.01, 4096)
	}
}

func checkVariable(name string) error {
	if strings.HasPrefix(name, "POSTERN_") {
		return fmt.Errorf("%q: names that start with POSTERN_ are Postern's own, so choose another", name)
	}
	return unless(variableName.MatchString(name), "%q is not a variable's name: use letters, digits and _, as in API_KEY", name)
}

func (v *validator) mounts(key string, mounts []Mount) {
	targets := map[string]bool{}
	for i, mount := range mounts {
		key := fmt.Sprintf("%s[%d]", key, i)
		if mount.Unsafe && v.cfg.Origin(key) != "" {
			v.fail(key, "only postern.yaml can mark a mount unsafe: list it there")
		}
		mounts[i].Source = v.hostPath(key, mount.Source)
		if targets[mount.Target] {
			v.fail(key, "%s is the target of an earlier mount: choose another", mount.Target)
		}
		targets[mount.Target] = true
	}
}

func (v *validator) ports(ports []Port) {
	if len(ports) > maxPorts {
		v.fail("agent.ports", "lists %d ports, and the limit is %d", len(ports), maxPorts)
	}
	taken := map[uint16]bool{}
	for i, port := range ports {
		if taken[port.Host] {
			v.fail(fmt.Sprintf("agent.ports[%d]", i), "the host's port %d is listed twice: remove one", port.Host)
		}
		taken[port.Host] = true
	}
}
