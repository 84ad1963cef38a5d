package contract

// HaltDir is a volume that lasts as long as the agent's container, where the init
// records that it has halted the agent. Only an agent with a Hidden guard has it.
const HaltDir = "/.postern-halt"

// GuardKind says what a Guard keeps the agent from doing.
type GuardKind string

const (
	// Hidden looks empty.
	Hidden GuardKind = "hidden"
	// ReadOnly can be read, and neither changed nor replaced.
	ReadOnly GuardKind = "read-only"
	// Pinned can be changed, and not replaced: a mount point cannot be renamed.
	Pinned GuardKind = "pinned"
)

// Guard is a mount over a file or folder of the host that the agent would otherwise
// be free to use. It comes off when the host replaces or renames what it covers.
type Guard struct {
	Kind GuardKind `json:"kind"`
	// Target is the path in the container. It leads through no symbolic link.
	Target string `json:"target"`
	// Source is the path on the host.
	Source string `json:"-"`
	IsDir  bool   `json:"-"`
}

// GuardState is what the agent's `guards` command prints.
type GuardState struct {
	// Halted says why the init has killed the workload and will start no other, if it has.
	Halted string `json:"halted,omitempty"`
	// Off holds the targets of the guards that have come off.
	Off []string `json:"off,omitempty"`
}
