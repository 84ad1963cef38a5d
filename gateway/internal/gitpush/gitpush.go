// Package gitpush reads the commands of a git push over HTTP, answers a refused one in
// git's own protocol, and remembers the branches that pushes created.
package gitpush

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/klauspost/compress/gzip"
)

const (
	// ResultType is the media type of a Report.
	ResultType = "application/x-git-receive-pack-result"
	// MaxCommands bounds the commands' bytes, compressed or not: some 60,000 refs.
	MaxCommands = 8 << 20

	flush     = "0000"
	delimiter = "0001"
	// The side-band puts one of these before each packet.
	dataBand   = "\x01"
	remarkBand = "\x02"
	maxPacket  = 1 << 16
	maxRef     = 4096
	// maxBand is the most that a packet of the older side-band holds.
	maxBand = 995
)

// Command moves a ref from the object Old to New. A server carries it out only if the
// ref is at Old, unless it is a deletion.
type Command struct{ Old, New, Ref string }

// Creates reports whether the command is for a ref that does not exist yet.
func (c Command) Creates() bool { return isZero(c.Old) && !c.Deletes() }

// Deletes reports whether the command removes the ref.
func (c Command) Deletes() bool { return isZero(c.New) }

func isZero(id string) bool { return strings.Trim(id, "0") == "" }

// Push is the start of a receive-pack request.
type Push struct {
	Commands []Command
	// HasOptions is set when push options follow the commands.
	HasOptions   bool
	capabilities []string
}

var (
	commandLine = regexp.MustCompile(`^([0-9a-f]{40} [0-9a-f]{40}|[0-9a-f]{64} [0-9a-f]{64}) ([^\x00-\x20\x7f]+)$`)
	shallowLine = regexp.MustCompile(`^shallow [0-9a-f]{40,64}$`)
)

// Read reads the commands, and little of the pack after them.
func Read(body io.Reader, contentEncoding string) (*Push, error) {
	body = io.LimitReader(body, MaxCommands)
	switch strings.ToLower(contentEncoding) {
	case "", "identity":
	case "gzip", "x-gzip":
		unzipped, err := gzip.NewReader(body)
		if err != nil {
			return nil, err
		}
		body = io.LimitReader(unzipped, MaxCommands)
	default:
		return nil, errors.New("it is compressed in a way that git does not use")
	}
	push, packets := &Push{}, bufio.NewReader(body)
	for {
		line, ended, err := readPacket(packets)
		if ended || err != nil {
			return push, err
		}
		line, capabilities, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\x00")
		// A server takes capabilities from any line.
		push.HasOptions = push.HasOptions || strings.Contains(capabilities, "push-options")
		if push.capabilities == nil && capabilities != "" {
			push.capabilities = strings.Fields(capabilities)
		}
		switch parts := commandLine.FindStringSubmatch(line); {
		case parts != nil && len(parts[2]) <= maxRef:
			from, to, _ := strings.Cut(parts[1], " ")
			push.Commands = append(push.Commands, Command{Old: from, New: to, Ref: parts[2]})
		case line == "push-cert":
			return nil, errors.New("it is signed; push with --no-signed")
		case !shallowLine.MatchString(line):
			return nil, errors.New("a line of it is not a command")
		}
	}
}

func readPacket(r io.Reader) (line string, isFlush bool, err error) {
	var prefix [4]byte
	if _, err = io.ReadFull(r, prefix[:]); err == nil {
		length, parseErr := strconv.ParseUint(string(prefix[:]), 16, 16)
		if parseErr != nil || 0 < length && length <= 4 {
			return "", false, errors.New("it is not made of git's packets")
		}
		payload := make([]byte, max(length, 4)-4)
		if _, err = io.ReadFull(r, payload); err == nil {
			return string(payload), length == 0, nil
		}
	}
	return "", false, fmt.Errorf("its commands end early, or take more than %d MiB (%w)", MaxCommands>>20, err)
}

// Report rejects every command, each for its reason, with a remark that git prints
// as the remote's. It returns nil if the client asked for no report.
func (p *Push) Report(reason func(Command) string, remark string) []byte {
	if !slices.Contains(p.capabilities, "report-status") && !slices.Contains(p.capabilities, "report-status-v2") {
		return nil
	}
	status := appendPacket(nil, "unpack ok\n")
	for _, command := range p.Commands {
		status = appendPacket(status, fmt.Sprintf("ng %s %.1000s\n", command.Ref, reason(command)))
	}
	status = append(status, flush...)
	if !p.isBanded() {
		return status
	}
	var banded []byte
	for piece := range slices.Chunk([]byte(remark+"\n"), maxBand) {
		banded = appendPacket(banded, remarkBand+string(piece))
	}
	for piece := range slices.Chunk(status, maxBand) {
		banded = appendPacket(banded, dataBand+string(piece))
	}
	return append(banded, flush...)
}

func (p *Push) isBanded() bool {
	return slices.Contains(p.capabilities, "side-band-64k") || slices.Contains(p.capabilities, "side-band")
}

func appendPacket(data []byte, payload string) []byte {
	return fmt.Appendf(data, "%04x%s", len(payload)+4, payload)
}
