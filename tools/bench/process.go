package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/postern-sandbox/postern/internal/contract"
)

// cpuTime is that of all of a process's threads.
func cpuTime(pid int) (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, name := range threads {
		var nanoseconds int64
		text, _ := os.ReadFile(name)
		_, _ = fmt.Sscan(string(text), &nanoseconds) // a thread that has ended counts for nothing
		total += time.Duration(nanoseconds)
	}
	return total
}

// megabytes reads a line of a process's status, such as VmRSS.
func megabytes(pid int, key string) float64 {
	var kibibytes float64
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, _ = fmt.Sscan(contract.ParseStatus(string(text))[key], &kibibytes)
	return kibibytes * 1024 / 1e6
}

// memory measures the resident size of a new gateway.
func (l *lab) memory() error {
	c, err := l.startPostern("Postern", usual)
	if err != nil {
		return err
	}
	get := func(path string, bytes int) error {
		conn, err := c.dial(path)
		for err == nil && bytes > 0 {
			var got int
			got, err = conn.get()
			bytes -= got
		}
		return err
	}
	row := func(work, figure string) { fmt.Printf("| Memory %s | Postern | %s | | | |\n", work, figure) }
	if err := get("/small", 1); err != nil {
		return err
	}
	time.Sleep(time.Second)
	row("when idle", fmt.Sprintf("%.0f MB, of which %.0f MB is the program's file", megabytes(c.pid, "VmRSS"), megabytes(c.pid, "RssFile")))
	if err := get("/bulk", 5e9); err != nil {
		return err
	}
	row("at most, over a 5 GB download", fmt.Sprintf("%.0f MB", megabytes(c.pid, "VmHWM")))

	c.tunnel = l.streams
	open := 0
	for _, streams := range []int{300, 3000} {
		before, added := megabytes(c.pid, "VmRSS"), streams-open
		for ; open < streams; open++ {
			conn, events, err := c.stream("/idle")
			if err == nil {
				defer func() { _ = conn.Close() }()
				_, err = delayOfNext(events)
			}
			if err != nil {
				return err
			}
		}
		row(fmt.Sprintf("for each idle stream, up to %d", streams), fmt.Sprintf("%.0f kB", (megabytes(c.pid, "VmRSS")-before)*1000/float64(added)))
	}
	return nil
}
