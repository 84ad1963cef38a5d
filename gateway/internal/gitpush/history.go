package gitpush

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
)

// Server sends a command of git's protocol version 2 to the repository of a push, as a
// fetch would. It returns the answer, of which it need not read more than limit bytes.
type Server func(command []byte, limit int) ([]byte, error)

const (
	// maxListing bounds the list of a repository's branches: some 80,000.
	maxListing = 8 << 20
	// packStart is enough of a fetch's answer to hold the first packets of its pack.
	packStart  = 2 * maxPacket
	sha256Size = 64
)

var errNotVersion2 = errors.New("its answer is not one of git's protocol version 2")

// history asks a server how its branches relate. sampleID is any object ID of the repository.
type history struct {
	server   Server
	sampleID string
}

func (h history) ask(command string, arguments []string, limit int) (*bytes.Reader, error) {
	request := appendPacket(nil, "command="+command+"\n")
	if len(h.sampleID) == sha256Size {
		request = appendPacket(request, "object-format=sha256\n")
	}
	request = append(request, delimiter...)
	for _, argument := range arguments {
		request = appendPacket(request, argument+"\n")
	}
	answer, err := h.server(append(request, flush...), limit)
	return bytes.NewReader(answer), err
}

// heads returns the commit of each branch.
func (h history) heads() (map[string]string, error) {
	answer, err := h.ask("ls-refs", []string{"ref-prefix refs/heads/"}, maxListing)
	if err != nil {
		return nil, err
	}
	heads := map[string]string{}
	for {
		line, ended, err := readPacket(answer)
		if ended {
			return heads, nil
		}
		id, ref, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		if err != nil || len(id) != len(h.sampleID) {
			return nil, errNotVersion2
		}
		heads[ref] = id
	}
}

// contains reports whether commit is in the history of one of heads. It is if a client
// that has those, and wants commit, is sent a pack with no object.
func (h history) contains(heads map[string]string, commit string) (bool, error) {
	arguments := []string{"no-progress", "want " + commit}
	for _, head := range slices.Compact(slices.Sorted(maps.Values(heads))) {
		arguments = append(arguments, "have "+head)
	}
	answer, err := h.ask("fetch", append(arguments, "done"), packStart)
	if err != nil {
		return false, err
	}
	const countAt, headSize = 8, 12
	var pack []byte
	for len(pack) < headSize {
		line, ended, err := readPacket(answer)
		if strings.HasPrefix(line, "ERR ") {
			return false, errors.New("it no longer has the commit that they last pushed")
		} else if ended || err != nil {
			return false, errNotVersion2
		}
		if data, isData := strings.CutPrefix(line, dataBand); isData {
			pack = append(pack, data...)
		}
	}
	if !bytes.HasPrefix(pack, []byte("PACK")) {
		return false, errNotVersion2
	}
	return binary.BigEndian.Uint32(pack[countAt:]) == 0, nil
}
