package nameserver

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// minMemory covers clients that use an answer a little after its TTL.
	minMemory    = 30 * time.Second
	maxAddrs     = 16384
	maxNamesEach = 8
	// inventedSlots is the upper half of the link block.
	inventedSlots = 1 << 15
)

// Book remembers which name each address was given out for, so that a connection
// that carries no name can be given one. It is safe for concurrent use.
type Book struct {
	now func() time.Time

	mu      sync.Mutex
	answers *simplelru.LRU[netip.Addr, []answer] // the latest first
	// Invented addresses are handed out in a ring, whose oldest name makes room.
	nameAt map[int]string
	slotOf map[string]int
	next   int
}

type answer struct {
	name    string
	expires time.Time
}

// NewBook returns an empty book.
func NewBook(now func() time.Time) *Book {
	answers, _ := simplelru.NewLRU[netip.Addr, []answer](maxAddrs, nil) // fails only on a size below 1
	// A random start keeps an address from before a restart from naming another host.
	return &Book{now: now, answers: answers, nameAt: map[int]string{}, slotOf: map[string]int{}, next: rand.IntN(inventedSlots)}
}

// Remember notes that addr was the answer for name.
func (b *Book) Remember(name string, addr netip.Addr, ttl time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	known, _ := b.answers.Get(addr)
	latest := answer{name, b.now().Add(max(ttl, minMemory))}
	known = slices.DeleteFunc(known, func(a answer) bool { return a.name == name })
	b.answers.Add(addr, append([]answer{latest}, known[:min(len(known), maxNamesEach-1)]...))
}

// Names returns the names that addr is a live answer for, the latest first.
func (b *Book) Names(addr netip.Addr) []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	known, _ := b.answers.Get(addr)
	var names []string
	for _, a := range known {
		if b.now().Before(a.expires) {
			names = append(names, a.name)
		}
	}
	return names
}

// Invent returns an address in block that stands for name.
func (b *Book) Invent(block netip.Prefix, name string) netip.Addr {
	b.mu.Lock()
	defer b.mu.Unlock()
	slot, known := b.slotOf[name]
	if !known {
		b.next = (b.next + 1) % inventedSlots
		slot = b.next
		delete(b.slotOf, b.nameAt[slot])
		b.nameAt[slot], b.slotOf[name] = name, slot
	}
	base := block.Addr().As4()
	return netip.AddrFrom4([4]byte{base[0], base[1], 0x80 | byte(slot>>8), byte(slot)})
}

// Invented returns the name that addr stands for, or "".
func (b *Book) Invented(block netip.Prefix, addr netip.Addr) string {
	if !block.Contains(addr) {
		return ""
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	raw := addr.As4()
	return b.nameAt[(int(raw[2])<<8|int(raw[3]))-inventedSlots]
}
