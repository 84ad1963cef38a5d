package record

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"
)

func line(n, padding int) []byte {
	return fmt.Appendf(nil, `{"time":%q,"port":%d,"path":%q}`+"\n", time.Unix(int64(n), 0).UTC().Format(time.RFC3339), n, strings.Repeat("a", padding))
}

func numbers(t *testing.T, source Source, query Query) (all []int) {
	t.Helper()
	if err := source.Lines(t.Context(), query, func(raw []byte) error {
		var l Line
		err := json.Unmarshal(raw, &l)
		all = append(all, l.Port)
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return all
}

func TestTheRecordIsBoundedAndAFollowerMissesNothing(t *testing.T) {
	w := &Writer{Dir: t.TempDir(), Failed: func(err error) { t.Error(err) }}
	followed := make(chan int)
	go func() {
		_ = InDir(w.Dir).Lines(t.Context(), Query{Follow: true}, func(raw []byte) error {
			followed <- int(timeOf(raw).Unix())
			return nil
		})
	}()
	const lines, batch = 150, 30
	for n := range lines {
		if _, _ = w.Write(line(n, segmentSize/16)); n%batch < batch-1 {
			continue
		}
		for want := n + 1 - batch; want <= n; want++ { // until now the follower was stuck
			if got := <-followed; got != want {
				t.Fatalf("followed line %d, want %d", got, want)
			}
		}
		_ = w.Close() // as at a restart
	}
	kept, _ := segments(w.Dir)
	if got := numbers(t, InDir(w.Dir), Query{}); len(kept) != maxSegments || got[0] != 32 || len(got) != lines-32 {
		t.Errorf("%d segments hold %v", len(kept), got)
	}
}

func TestATornLineTakesNoOtherWithIt(t *testing.T) {
	w := &Writer{Dir: t.TempDir()}
	_ = os.WriteFile(segmentPath(w.Dir, 1), append(line(1, 0), line(2, 0)[:20]...), 0o600)
	_, _ = w.Write(line(3, 0))
	if all, later := numbers(t, InDir(w.Dir), Query{}), numbers(t, InDir(w.Dir), Query{After: time.Unix(1, 0)}); fmt.Sprint(all, later) != "[1 3] [3]" {
		t.Error(all, later)
	}
}

func TestAFailingDiskIsToldOnce(t *testing.T) {
	told := 0
	w := &Writer{Dir: os.DevNull + "/events", Failed: func(error) { told++ }}
	for range 3 {
		if _, err := w.Write(line(1, 0)); err != nil || told != 1 {
			t.Fatal(err, told)
		}
	}
}

func TestFollowingGoesOnAfterARestart(t *testing.T) {
	var got []byte
	source := Source(func(_ context.Context, query Query, to io.Writer) error {
		_, _ = to.Write(line(int(max(0, query.After.Unix()))+1, 0))
		return map[bool]error{true: errors.New("the gateway has stopped")}[query.Follow]
	})
	_ = source.Resuming().Lines(t.Context(), Query{Follow: true}, func(raw []byte) error {
		if got = append(got, raw...); timeOf(raw).Unix() < 3 {
			return nil
		}
		return io.EOF
	})
	if string(got) != fmt.Sprintf("%s%s%s", line(1, 0), line(2, 0), line(3, 0)) {
		t.Errorf("%s", got)
	}
}

func TestTheAgentsTextCannotForgeALineOrSteerATerminal(t *testing.T) {
	const evil = "a\n\r\x1b[2J\u009b\u202e\U000e0041"
	for _, l := range []Line{{Msg: "egress", Host: evil, Path: evil, Method: evil, Code: "c", Reason: evil}, {Msg: evil, Host: evil, Error: evil}} {
		for _, colour := range []bool{false, true} {
			text := l.Format(colour)
			if strings.ContainsAny(text, "\n\r\u009b\u202e\U000e0041") || strings.Contains(text, "\x1b[2J") || strings.Contains(text, "\x1b") != colour {
				t.Errorf("%q", text)
			}
		}
	}
	encoded, _ := json.Marshal(evil)
	var decoded string
	if err := json.Unmarshal([]byte(Printable(string(encoded))), &decoded); err != nil || decoded != evil {
		t.Errorf("as JSON it became %q, %v", decoded, err)
	}
}
