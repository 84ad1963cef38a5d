package enginetest

// IsolatedNetwork returns the arguments that make a network with no way out, and to
// which the host has no route. With one, the subnet would hide any real host that
// has an address in it, and some networks do use the documentation ranges.
func IsolatedNetwork(name, subnet string) []string {
	return []string{"network", "create", "--internal", "--opt", "com.docker.network.bridge.inhibit_ipv4=true", "--subnet", subnet, name}
}
