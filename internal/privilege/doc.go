// Package privilege takes a process that a container started as root to an
// identity that can never regain a capability. It exists on Linux only.
package privilege
