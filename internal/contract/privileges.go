package contract

import "fmt"

// ContainerUser is the user that every container starts as. It is numeric so that
// it means the same whatever the image's /etc/passwd says.
const ContainerUser = "0:0"

// Privileges is all that a container gets beyond a service that drops every
// capability and sets no-new-privileges.
type Privileges struct {
	// Capabilities are added back, and spelled as in Compose's cap_add.
	Capabilities []string
	Sysctls      map[string]string
	// Tmpfs holds mounts as "TARGET:OPTIONS", spelled as in Compose's tmpfs.
	Tmpfs []string
}

// GatewayPrivileges returns what the gateway's container needs. The gateway gives
// the capabilities up before it reads any traffic.
func GatewayPrivileges() Privileges {
	return Privileges{
		Capabilities: []string{
			"CHOWN",     // hand its folders to GatewayUID
			"NET_ADMIN", // links and firewall
			"NET_RAW",   // the legacy back end of iptables
			"SETGID",
			"SETPCAP", // empty the bounding set
			"SETUID",
		},
		Sysctls: map[string]string{
			"net.ipv4.ip_forward": "0",
			// Every refused datagram is answered, so that QUIC falls back at once.
			"net.ipv4.icmp_ratelimit": "0",
		},
		Tmpfs: []string{"/run:rw,nosuid,nodev,noexec,mode=755,size=1m"},
	}
}

// runDirTmpfs is a mount of its own, so that a workload that may write /run cannot rename it.
const runDirTmpfs = RunDir + ":rw,nosuid,nodev,noexec,mode=755,size=32m"

// AgentPrivileges returns what the agent's container needs. The capabilities are the
// init's; the workload holds none. The container's memory limit bounds /tmp and /run.
func AgentPrivileges() Privileges {
	return Privileges{
		Capabilities: []string{
			"CHOWN",     // hand the home folder to the workload
			"KILL",      // pass signals to another user
			"NET_ADMIN", // raise the link and follow the gateway
			"SETGID",
			"SETPCAP", // empty the workload's bounding set
			"SETUID",
		},
		Tmpfs: []string{
			"/tmp:rw,nosuid,nodev,exec,mode=1777",
			"/run:rw,nosuid,nodev,exec,mode=1777",
			runDirTmpfs,
		},
	}
}

// TrustEnv returns the variables that lead tools with a trust store of their own
// to bundle. They belong in the environment of a container, where every `docker exec`
// sees them.
func TrustEnv(bundle string) map[string]string {
	env := map[string]string{"DENO_TLS_CA_STORE": "system,mozilla"}
	for _, name := range []string{
		"AWS_CA_BUNDLE",
		"CARGO_HTTP_CAINFO",
		"CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE",
		"CODEX_CA_CERTIFICATE",
		"CURL_CA_BUNDLE",
		"DENO_CERT",
		"GIT_SSL_CAINFO",
		"GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
		"NIX_SSL_CERT_FILE",
		"NODE_EXTRA_CA_CERTS",
		"PIP_CERT",
		"REQUESTS_CA_BUNDLE",
		"SSL_CERT_FILE",
	} {
		env[name] = bundle
	}
	return env
}

// ContainerCapabilities are Docker's defaults, and the most that a container or a
// build step in the Docker sidecar holds.
func ContainerCapabilities() []string {
	return []string{
		"AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "MKNOD", "NET_BIND_SERVICE", "NET_RAW",
		"SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT",
	}
}

// StepCapabilities are those of ContainerCapabilities that only build steps hold, as
// they make device nodes and file capabilities. A container with no bind lacks them
// too, since another could pass it an open file of the workspace.
func StepCapabilities() []string { return []string{"MKNOD", "SETFCAP"} }

// DindPrivileges returns what the Docker sidecar needs. Its engine keeps all of it.
func DindPrivileges() Privileges {
	return Privileges{
		Capabilities: append(ContainerCapabilities(),
			"NET_ADMIN",  // the link, bridges and their firewall
			"SYS_ADMIN",  // namespaces, mounts and cgroups
			"SYS_PTRACE", // enter the namespaces of another user's process
		),
		Sysctls: map[string]string{
			// A port that the engine picks is opened in the agent too, so it must be
			// none that Linux hands to the agent's clients.
			"net.ipv4.ip_local_port_range": fmt.Sprint(LastReservedPort+1, " 65535"),
			"net.ipv4.tcp_tw_reuse":        "1", // as those are few
		},
		Tmpfs: []string{"/run:rw,nosuid,nodev,exec,mode=755", runDirTmpfs},
	}
}
