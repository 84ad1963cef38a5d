package nameserver

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestAnAnswerIsRememberedForItsTTLAndAtLeast30Seconds(t *testing.T) {
	start := time.Now()
	now := start
	book, addr := NewBook(func() time.Time { return now }), netip.MustParseAddr("203.0.113.1")
	book.Remember("long.test", addr, time.Minute)
	book.Remember("short.test", addr, 0)
	for seconds, want := range map[int]string{29: "short.test long.test", 31: "long.test", 61: ""} {
		now = start.Add(time.Duration(seconds) * time.Second)
		if strings.Join(book.Names(addr), " ") != want {
			t.Errorf("after %d s: got %v, want %q", seconds, book.Names(addr), want)
		}
	}
}

func TestTheBookIsBounded(t *testing.T) {
	book, block := NewBook(time.Now), netip.MustParsePrefix("100.127.0.0/16")
	shared, addr := netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("10.0.0.0")
	first := book.Invent(block, "first.test")
	if book.Invent(block, "first.test") != first || book.Invented(block, first) != "first.test" || book.Invented(block, netip.MustParseAddr("100.127.0.1")) != "" {
		t.Error("an invented address does not stand for its name alone")
	}
	for i := range inventedSlots + 10 {
		name := fmt.Sprint("h", i)
		addr = addr.Next()
		book.Remember(name, addr, time.Hour)
		book.Remember(name, shared, time.Hour)
		if invented := book.Invent(block, name); !netip.MustParsePrefix("100.127.128.0/17").Contains(invented) || book.Invented(block, invented) != name {
			t.Fatalf("%s got %s", name, invented)
		}
	}
	if len(book.slotOf) != inventedSlots || book.answers.Len() != maxAddrs || len(book.Names(shared)) != maxNamesEach {
		t.Errorf("it holds %d invented names, %d addresses, and %d names for one", len(book.slotOf), book.answers.Len(), len(book.Names(shared)))
	}
}
