package config

// Refusal explains why a Compose key that would weaken the sandbox is refused,
// and what to do instead. It returns "" for any other key.
func Refusal(key string) string {
	const (
		noRoot    = "install what it needs with `packages` or `steps`; a sidecar that starts as root can already change owners and users"
		ownNames  = "every container has namespaces of its own; the agent reaches a sidecar by its name"
		ownNet    = "the agent reaches a sidecar by its name; for a way out, give the sidecar `egress: true`"
		ownStores = "give it `volumes` or `mounts` of its own"
	)
	refuse := func(risk, instead string) string { return "is refused, as it " + risk + ": " + instead }
	switch key {
	case "privileged":
		return refuse("gives the container control of the host", noRoot)
	case "cap_add", "group_add":
		return refuse("adds privileges", noRoot)
	case "security_opt", "runtime", "isolation":
		return refuse("can lift the container's confinement", "remove it; Docker's default seccomp and AppArmor profiles apply")
	case "devices", "device_cgroup_rules", "gpus":
		return refuse("opens the host's devices", "run that service on the host, and allow host.docker.internal:PORT with `private: true`")
	case "pid", "ipc", "uts", "userns_mode", "cgroup", "cgroup_parent":
		return refuse("can share a namespace with the host or another container", "remove it; "+ownNames)
	case "network_mode", "net", "networks", "links", "external_links":
		return refuse("can lead around the gateway", ownNet)
	case "dns", "dns_opt", "dns_search", "extra_hosts":
		return refuse("can lead around the gateway's resolver", "use dns.upstreams or dns.hosts, at the top of postern.yaml")
	case "sysctls":
		return refuse("changes the network that Postern sets up", "remove it; ports below 1024 need no setting")
	case "ports":
		return refuse("opens a way past the gateway", "remove it; the agent reaches every port of a sidecar by its name, and agent.ports leads from this machine to the agent")
	case "volumes_from", "volume_driver":
		return refuse("can mount the gateway's secrets or any folder of the host", ownStores)
	case "use_api_socket":
		return refuse("gives the container the Docker engine", "remove it")
	case "env_file":
		return refuse("would put real secrets in the container", "use `env`, and bind each secret to its hosts under `secrets`")
	}
	return ""
}

// equivalents says what to write in place of a harmless Compose key.
var equivalents = map[string]string{
	"environment":    "write `env`, with `NAME: value` pairs",
	"mem_limit":      "write `limits: {memory: 2g}`",
	"pids_limit":     "write `limits: {pids: 1024}`",
	"cpus":           "write `limits: {cpus: 2}`",
	"deploy":         "write `limits: {memory: 2g, cpus: 2}`",
	"healthcheck":    "give a sidecar `ready: [PROGRAM, ARG]`",
	"restart":        "remove it; every container restarts unless it is stopped",
	"depends_on":     "remove it; sidecars start together, and the agent once they are ready",
	"expose":         "remove it; the agent reaches every port of a sidecar",
	"container_name": "remove it; the agent reaches a sidecar by its key under `services`",
	"cap_drop":       "remove it; for a sidecar with no capability at all, set `user`",
}

func explainComposeKey(key string) string {
	if instead, ok := equivalents[key]; ok {
		return "is a Compose key: " + instead
	}
	return Refusal(key)
}

// Explain implements yamlfile.Explainer, for keys pasted from a Compose file.
func (Service) Explain(key string) string { return explainComposeKey(key) }

// Explain implements yamlfile.Explainer, for keys pasted from a Compose file.
func (Agent) Explain(key string) string { return explainComposeKey(key) }
