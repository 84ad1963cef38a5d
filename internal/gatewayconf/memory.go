package gatewayconf

// The gateway's memory budget: all that the agent can make it hold.
const (
	// ConnectionMemory is set aside for each of Limits.Connections. It covers what one
	// connection or HTTP/2 request needs to move data, so that it never waits for that.
	ConnectionMemory = 384 << 10
	// SharedMemory is for what some need on top: large heads, bodies under inspection,
	// decoders, and wide HTTP/2 windows. Requests wait their turn for it.
	SharedMemory = 256 << 20
	// baseMemory covers the program, the policy, caches, idle connections, the log, heads that
	// wait for shared memory, and a parser's copies of one body.
	baseMemory = 192 << 20
)

// GatewayMemory returns the memory limit of a gateway's container, in bytes. It is half
// as much again as the budget, for uncollected garbage and the kernel's socket buffers.
func (l Limits) GatewayMemory() int64 {
	return (baseMemory + SharedMemory + int64(l.Connections)*ConnectionMemory) * 3 / 2
}
