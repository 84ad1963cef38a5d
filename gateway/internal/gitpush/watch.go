package gitpush

import (
	"bytes"
	"net/http"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// Watch reads the server's report as it passes to the client. What the server has done is
// stored before the client learns of it, so that its next push finds it. failed is told
// if it cannot be stored.
func (g *Guard) Watch(resp *wire.Response, failed func(error)) {
	if g.owners == nil || resp.Status != http.StatusOK || resp.Body == nil {
		return
	}
	report, source := newReport(g.owners.push), resp.Body
	resp.Body = wire.ReadFunc(func(p []byte) (int, error) {
		n, err := source.Read(p)
		if report.ended {
			return n, err
		}
		report.add(p[:n])
		if report.complete {
			if err := g.owners.note(report.done); err != nil {
				failed(err)
			}
		}
		return n, err
	})
}

// report reads a server's answer to a push, in whatever pieces it comes.
type report struct {
	isBanded bool
	// bands and status hold the start of a packet of the side-band, and of one inside it.
	bands, status []byte
	// done has each ref of the push, and whether the server has carried out its command.
	done    map[string]bool
	lastRef string
	// ended is set when nothing more is to be read, and complete if that is because the report is whole.
	ended, complete bool
}

func newReport(push *Push) *report {
	r := &report{isBanded: push.isBanded(), done: map[string]bool{}}
	for _, command := range push.Commands {
		r.done[command.Ref] = false
	}
	return r
}

func (r *report) add(data []byte) {
	if !r.isBanded {
		r.status = r.eachPacket(append(r.status, data...), r.readLine)
		return
	}
	r.bands = r.eachPacket(append(r.bands, data...), func(packet string) {
		if status, isStatus := strings.CutPrefix(packet, dataBand); isStatus {
			r.status = r.eachPacket(append(r.status, status...), r.readLine)
		}
	})
}

// eachPacket visits the whole packets in data, a flush as "", and returns the rest.
func (r *report) eachPacket(data []byte, visit func(string)) []byte {
	for !r.ended {
		rest := bytes.NewReader(data)
		packet, _, err := readPacket(rest)
		if err != nil {
			r.ended = len(data) > maxPacket // then it is no packet at all
			break
		}
		data = data[len(data)-rest.Len():]
		visit(packet)
	}
	return data
}

func (r *report) readLine(line string) {
	word, ref, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
	_, isPushed := r.done[ref]
	switch {
	case line == "":
		r.ended, r.complete = true, true
	case word == "ok" && isPushed:
		r.done[ref], r.lastRef = true, ref
	case word == "option" && ref != "forced-update": // a hook did something else in the command's place
		r.done[r.lastRef] = false
	}
}
