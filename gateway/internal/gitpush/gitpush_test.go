package gitpush

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func packets(lines ...string) string {
	var data []byte
	for _, line := range lines {
		data = appendPacket(data, line)
	}
	return string(data) + flush
}

var (
	none, sha1, longID = strings.Repeat("0", 40), strings.Repeat("a", 40), strings.Repeat("b", 64)
	create             = none + " " + sha1 + " refs/heads/new"
)

func TestRead(t *testing.T) {
	pack := strings.NewReader(packets("shallow "+sha1+"\n", create+"\x00 report-status side-band-64k",
		sha1+" "+none+" refs/tags/old\n", longID+" "+longID+" refs/heads/é") + strings.Repeat("PACK", 1<<20))
	push, err := Read(pack, "")
	if err != nil || pack.Len() < 4<<20-8<<10 {
		t.Fatalf("got %v with %d bytes unread", err, pack.Len())
	}
	if diff := cmp.Diff([]Command{{none, sha1, "refs/heads/new"}, {sha1, none, "refs/tags/old"}, {longID, longID, "refs/heads/é"}}, push.Commands); diff != "" {
		t.Error(diff)
	}
	push.Commands = push.Commands[:1]
	want := packets("\x02remark\n", "\x01"+packets("unpack ok\n", "ng refs/heads/new why\n"))
	if got := string(push.Report(func(Command) string { return "why" }, "remark")); got != want {
		t.Errorf("reported %q, want %q", got, want)
	}
}

func TestWhatIsNotPlainlyCommandsIsAnError(t *testing.T) {
	var bomb bytes.Buffer
	packer := gzip.NewWriter(&bomb)
	_, _ = packer.Write(bytes.Repeat(appendPacket(nil, none+" "+sha1+" "+strings.Repeat("r", 999)), MaxCommands/1000))
	_, _ = packer.Write([]byte(flush))
	_ = packer.Close()
	for body, encoding := range map[string]string{
		"": "", "PACK": "", "0001": "", packets(create)[:20]: "", strings.TrimSuffix(packets(create), flush): "",
		packets("push-cert\x00", create): "", packets(create + " refs/heads/main"): "", packets(create + "\n" + create): "",
		packets(create): "br", packets(create, create): "gzip", bomb.String(): "gzip",
	} {
		if _, err := Read(strings.NewReader(body), encoding); err == nil {
			t.Errorf("%.60q as %q was accepted", body, encoding)
		}
	}
}
