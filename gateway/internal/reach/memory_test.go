package reach

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// measuringJudge allows all, and measures the heap when it is first asked about last.test.
type measuringJudge struct {
	policy     policy.Policy
	memory     *budget.Budget
	heap, paid int64
}

func (j *measuringJudge) Policy() *policy.Policy { return &j.policy }

func (j *measuringJudge) Remote(remote policy.Remote) *refusal.Refusal {
	if remote.Target.Name == "last.test" && j.heap == 0 {
		j.heap = liveHeap()
		j.paid, _ = j.memory.Usage()
	}
	return nil
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestWhatACheckHoldsIsInTheBudget(t *testing.T) {
	const last, unpaid = `{"url":"https://last.test/"}`, 128 << 10
	var hosts strings.Builder
	for i := range 200 {
		fmt.Fprintf(&hosts, `{"url":"https://h%d.test/%s"}`, i, strings.Repeat("a", 15<<10))
	}
	quote := strings.NewReplacer(`\`, `\u005c`, `"`, `\u0022`)
	inStrings := last + strings.Repeat(" ", 100<<10)
	for range maxInStrings {
		inStrings = `"` + quote.Replace(inStrings) + `"`
	}
	limit := &policy.ReachLimit{Reach: gatewayconf.Reach{JSON: []string{"options"}}}
	places := []*policy.Place{
		{Place: gatewayconf.Place{As: gatewayconf.AsURL, At: []string{"**.url"}}},
		{Place: gatewayconf.Place{As: gatewayconf.AsText, At: []string{"text"}}},
	}
	for name, document := range map[string]string{
		"long URLs":       hosts.String() + last,
		"deep objects":    strings.Repeat(`{"`+strings.Repeat("n", maxName)+`":`, 500) + last,
		"links in a row":  `{"text":"https://last.test/ ` + strings.Repeat("a.com/x,", 50) + strings.Repeat("y", 14<<10) + `"}`,
		"JSON in strings": `{"options":` + inStrings + `}`,
	} {
		judge := &measuringJudge{memory: budget.New(gatewayconf.SharedMemory)}
		checker, data := NewChecker(t.Context(), judge, judge.memory.NewShare()), []byte(document)
		k := &check{Checker: checker, limit: limit, root: compile(limit, places), kept: checker.memory.NewBuffer(t.Context())}
		before := liveHeap()
		if _, err := newJSONReader(k.newWalker()).Write(data); err != nil || judge.heap == 0 {
			t.Errorf("%s: not read to its end: %v", name, err)
		} else if held := judge.heap - before; held > judge.paid+unpaid {
			t.Errorf("%s: holds %d bytes, and has paid for %d", name, held, judge.paid)
		}
		runtime.KeepAlive(data)
	}

	w := newWalker(compile(limit, places), func(finding) error { return nil }, func(int) error { return nil })
	if err := readJSON(w, strings.NewReader(`{"options":"`+quote.Replace(inStrings)+`"}`)); err == nil {
		t.Error("JSON is read in strings of any depth")
	}
	if _, err := parseLinks(strings.Repeat("a.com/x,", 490)+strings.Repeat("y", 12<<10), false, func(int) error { return nil }); err == nil {
		t.Error("the links of a short text may take any amount of memory")
	}
}
