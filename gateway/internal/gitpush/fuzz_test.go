package gitpush

import (
	"strconv"
	"strings"
	"testing"
)

// FuzzRead checks that an accepted push has a command for each packet that a server would act on.
func FuzzRead(f *testing.F) {
	f.Add(packets("shallow "+sha1+"\n", create+"\x00 report-status side-band-64k", longID+" "+longID+" refs/heads/é\n") + "PACK")
	f.Fuzz(func(t *testing.T, body string) {
		push, err := Read(strings.NewReader(body), "")
		if err != nil {
			return
		}
		left := push.Commands
		for !strings.HasPrefix(body, flush) {
			length, _ := strconv.ParseUint(body[:4], 16, 16)
			line, _, _ := strings.Cut(strings.TrimSuffix(body[4:length], "\n"), "\x00")
			body = body[length:]
			if strings.HasPrefix(line, "shallow ") {
				continue
			}
			if words := strings.SplitN(line, " ", 3); words[2] != left[0].Ref || words[0] != left[0].Old || words[1] != left[0].New {
				t.Fatalf("%q was read as %+v", line, left[0])
			}
			left = left[1:]
		}
		if report := push.Report(func(c Command) string { return c.Ref }, "no"); len(left) > 0 || report != nil && !strings.HasSuffix(string(report), flush) {
			t.Errorf("%+v are left over, or the report is cut: %q", left, report)
		}
	})
}
