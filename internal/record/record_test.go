package record

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/internal/termtext"
)

func line(n, padding int) []byte {
	return fmt.Appendf(nil, `{"time":%q,"port":%d,"path":%q}`+"\n", time.Unix(int64(n), 0).UTC().Format(time.RFC3339), n, strings.Repeat("a", padding))
}

func read(t *testing.T, source Source, query Query) (lines []Line) {
	t.Helper()
	if err := source.Lines(t.Context(), query, func(raw []byte) error {
		if !json.Valid(raw) {
			t.Errorf("got %s", raw)
		}
		lines = append(lines, ParseLine(raw))
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return lines
}

func numbers(t *testing.T, source Source, query Query) (all []int) {
	t.Helper()
	for _, l := range read(t, source, query) {
		all = append(all, int(l.Port))
	}
	return all
}

func newWriter(t *testing.T) (*Writer, func(...[]byte)) {
	w := &Writer{Dir: t.TempDir(), Failed: func(err error) { t.Error(err) }}
	t.Cleanup(func() { _ = w.Close() })
	return w, func(lines ...[]byte) {
		for _, line := range lines {
			_ = w.Append(line)
		}
	}
}

func useLine(msg string, n int) []byte {
	return fmt.Appendf(nil, `{"time":%q,"msg":%q,"port":%d,"secrets":["KEY"],"use":"u%[3]d"}`+"\n", time.Unix(int64(n), 0).UTC().Format(time.RFC3339), msg, n)
}

func TestTheRecordIsBoundedAndAFollowerMissesNothing(t *testing.T) {
	w, write := newWriter(t)
	followed := make(chan int)
	go func() {
		_ = InDir(w.Dir).Lines(t.Context(), Query{Follow: true}, func(raw []byte) error {
			followed <- int(ParseLine(raw).Port)
			return nil
		})
	}()
	const lines, batch = 150, 30
	for n := range lines {
		write(line(n, segmentSize/16))
		if n%batch < batch-1 {
			continue
		}
		for want := n + 1 - batch; want <= n; want++ { // until now the follower was stuck
			if got := <-followed; got != want {
				t.Fatalf("followed line %d, want %d", got, want)
			}
		}
		_ = w.Close() // as at a restart
	}
	kept, _ := allLines.numbers(w.Dir)
	if got := numbers(t, InDir(w.Dir), Query{}); len(kept) != maxSegments || got[0] != 32 || len(got) != lines-32 {
		t.Errorf("%d segments hold %v", len(kept), got)
	}
}

func TestNoFloodPushesOutASecretsUse(t *testing.T) {
	w, write := newWriter(t)
	ofTheRelease := []byte(`{"msg":"egress","port":1,"secrets":["KEY"]}` + "\n")
	forged := fmt.Appendf(nil, `{"port":9,"path":%q}`+"\n", `"use":"x","secrets":[`)
	write(ofTheRelease, forged)
	first := read(t, InDir(w.Dir), Query{})[0]
	if err := w.keepUses(1); err != nil { // as if a crash had come before the segment was deleted
		t.Fatal(err)
	}
	write(useLine(MsgSending, 2), useLine(MsgEvent, 2), useLine(MsgSending, 3))
	for number := 1; number <= 2*maxSegments; number++ {
		_ = w.Close()
		_ = os.Truncate(allLines.path(w.Dir, number), segmentSize) // which stands for the flood
		write([]byte("\n"))
	}
	write(line(4, 0))
	if all, later := numbers(t, InDir(w.Dir), Query{}), numbers(t, InDir(w.Dir), Query{From: first.Position}); fmt.Sprint(all, later) != "[1 2 4 3] [2 4 3]" {
		t.Error(all, later)
	}
}

func TestARequestWithASecretAppearsOnceWhetherItEndedOrNot(t *testing.T) {
	w, write := newWriter(t)
	write(useLine(MsgSending, 1), useLine(MsgSending, 2), useLine(MsgEvent, 1), []byte(`{"msg":"`+MsgStarted+`"}`+"\n"), useLine(MsgSending, 3))
	var got []string
	for _, l := range read(t, InDir(w.Dir), Query{}) {
		got = append(got, fmt.Sprintf("%s%d%s%v", l.Msg, l.Port, l.Code, l.Secrets))
	}
	if want := []string{"egress1[KEY]", "egress2unfinished[KEY]", "gateway started0[]", "egress3unfinished[KEY]"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestATornLineTakesNoOtherWithIt(t *testing.T) {
	w, write := newWriter(t)
	_ = os.WriteFile(allLines.path(w.Dir, 1), append(line(1, 0), line(2, 0)[:20]...), 0o600)
	write(line(3, 0))
	if all, later := numbers(t, InDir(w.Dir), Query{}), numbers(t, InDir(w.Dir), Query{After: time.Unix(1, 0)}); fmt.Sprint(all, later) != "[1 3] [3]" {
		t.Error(all, later)
	}
}

func TestAFailingDiskFailsEveryLineAndIsToldOnce(t *testing.T) {
	told := 0
	w := &Writer{Dir: os.DevNull + "/events", Failed: func(error) { told++ }}
	var all sync.WaitGroup
	for range 20 {
		all.Go(func() {
			if w.Append(line(1, 0)) == nil {
				t.Error("a line that was lost was reported as written")
			}
		})
	}
	all.Wait()
	if told != 1 {
		t.Errorf("told %d times", told)
	}
}

func TestFollowingGoesOnByPositionWhateverTheClockSays(t *testing.T) {
	w, write := newWriter(t)
	write(line(9000, 0))
	next := [][]byte{line(2, 0), line(2, 1)}
	restarting := Source(func(ctx context.Context, query Query, to io.Writer) error {
		if query.Follow && len(next) > 0 {
			write(next[0])
			next = next[1:]
		}
		return InDir(w.Dir)(ctx, Query{From: query.From, After: query.After}, to)
	})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var got []uint16
	_ = restarting.Resuming().Lines(ctx, Query{Follow: true}, func(raw []byte) error {
		got = append(got, ParseLine(raw).Port)
		if len(got) == 3 {
			return io.EOF
		}
		return nil
	})
	if fmt.Sprint(got) != "[9000 2 2]" {
		t.Error(got)
	}
}

func TestAPositionInADeletedRecordSkipsNothingOfANewOne(t *testing.T) {
	old, writeOld := newWriter(t)
	fresh, writeFresh := newWriter(t)
	writeOld(line(1, 0), line(2, 0))
	writeFresh(line(3, 0), line(4, 0), line(5, 0))
	for _, position := range []string{read(t, InDir(old.Dir), Query{})[1].Position, "7-0-0", "nonsense"} {
		if got := numbers(t, InDir(fresh.Dir), Query{From: position}); fmt.Sprint(got) != "[3 4 5]" {
			t.Errorf("from %s: %v", position, got)
		}
	}
}

func TestTheAgentsTextCannotForgeALineOrSteerATerminal(t *testing.T) {
	const evil = "a\n\r\x1b[2J\u009b\u202e\U000e0041"
	for _, l := range []Line{
		{Msg: MsgEvent, Event: Event{Host: evil, Path: evil, Method: evil, Code: "c", Reason: evil}},
		{Msg: evil, Event: Event{Host: evil}, Error: evil},
	} {
		for _, colour := range []bool{false, true} {
			text := l.Format(colour)
			if strings.ContainsAny(text, "\n\r\u009b\u202e\U000e0041") || strings.Contains(text, "\x1b[2J") || strings.Contains(text, "\x1b") != colour {
				t.Errorf("%q", text)
			}
		}
	}
	encoded, _ := json.Marshal(evil)
	var decoded string
	if err := json.Unmarshal([]byte(termtext.Escape(string(encoded))), &decoded); err != nil || decoded != evil {
		t.Errorf("as JSON it became %q, %v", decoded, err)
	}
}
