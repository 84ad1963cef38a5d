// Bench measures `postern proxy` beside nginx and a direct connection, on loopback, and prints
// a table. The proxies run on CPU 0; the origin and this client share CPU 1. It needs Linux,
// taskset, and Debian's nginx with libnginx-mod-stream.
//
//	bench [-rounds N] [-time DURATION] [-only PATTERN] [-nginx DIR] POSTERN
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"time"
)

var (
	rounds = flag.Int("rounds", 5, "runs of each contender, which take turns")
	length = flag.Duration("time", 2*time.Second, "length of a run")
	only   = flag.String("only", "", "measure only the work whose name matches")
	nginx  = flag.String("nginx", "/", "the folder that nginx's Debian packages are installed or unpacked in")
)

func main() {
	log.SetFlags(0)
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: bench [-rounds N] [-time DURATION] [-only PATTERN] [-nginx DIR] POSTERN")
	}
	if err := run(flag.Arg(0)); err != nil {
		log.Fatal(err)
	}
}

func run(postern string) error {
	chosen, err := regexp.Compile(*only)
	if err != nil {
		return err
	}
	if output, err := exec.Command("taskset", "-apc", "1", strconv.Itoa(os.Getpid())).CombinedOutput(); err != nil {
		return fmt.Errorf("pinning the client to CPU 1: %w: %s", err, output)
	}
	runtime.GOMAXPROCS(1)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	l, err := newLab(ctx, postern)
	defer l.close()
	if err != nil {
		return err
	}
	fmt.Println("| Work | Contender | Median | Range | Ratio | Its CPU, µs each |\n|---|---|---|---|---|---|")
	proxies := []contender{l.direct, l.nginx, l.postern}
	for _, w := range []work{
		{"1 KiB, 32 connections", "/s", proxies, requests(32)},
		{"The same, in larger configurations", "/s", append(proxies[:3:3], l.variants...), requests(32)},
		{"HTTP/2: 1 KiB, 32 streams", "/s", proxies, requests2},
		{"HTTP/2: download", "MB/s", proxies, download2},
		{"Median latency, 1 connection", "µs", proxies, latency},
		{"Intercepted download", "MB/s", proxies, download},
		{"Relayed download", "MB/s", []contender{l.direct, l.nginxRelay, l.posternRelay}, download},
		{"New TLS connections", "/s", proxies, handshakes},
		{"Delay of a streamed event", "µs", []contender{l.streamDirect, l.streamNginx, l.streamPostern}, eventDelay},
	} {
		if !chosen.MatchString(w.name) {
			continue
		}
		if err := w.compare(); err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	if chosen.MatchString("Memory") {
		return l.memory()
	}
	return nil
}

// work is one row of measurements. Its first contender is the direct one, and its second nginx.
type work struct {
	name, unit string
	contenders []contender
	// measure returns the figure, and the number of requests, connections or megabytes behind it.
	measure func(contender) (figure, count float64, _ error)
}

func (w work) compare() error {
	figures, costs := make([][]float64, len(w.contenders)), make([][]float64, len(w.contenders))
	for range *rounds {
		for i, c := range w.contenders {
			before := cpuTime(c.pid)
			figure, count, err := w.measure(c)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			figures[i], costs[i] = append(figures[i], figure), append(costs[i], float64((cpuTime(c.pid)-before).Microseconds())/count)
		}
	}
	for i, c := range w.contenders {
		ratio, cost, base := "", "", 0.0
		if w.unit == "µs" { // what counts is the time that is added
			base = median(figures[0])
		}
		if against := min(i-1, 2); against > 0 {
			ratio = fmt.Sprintf("%.2f of %s", (median(figures[i])-base)/(median(figures[against])-base), w.contenders[against].name)
		}
		if c.pid != 0 {
			cost = fmt.Sprintf("%.0f", median(costs[i]))
		}
		fmt.Printf("| %s | %s | %.0f %s | %.0f to %.0f | %s | %s |\n", w.name, c.name, median(figures[i]), w.unit, slices.Min(figures[i]), slices.Max(figures[i]), ratio, cost)
	}
	return nil
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
