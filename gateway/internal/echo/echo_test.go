package echo

import (
	"bytes"
	"context"
	"errors"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/klauspost/compress/zstd"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

const key = "sk-0123456789abcdef"

func pack(t *testing.T, name, text string) []byte {
	var packed bytes.Buffer
	e, err := codings[name].encoder(&packed)
	if err == nil {
		_, err = io.WriteString(e, text)
	}
	if err = errors.Join(err, e.Close()); err != nil {
		t.Fatal(err)
	}
	return packed.Bytes()
}

func pass(ctx context.Context, memory *budget.Share, name string, packed []byte) ([]byte, error) {
	g := &Guard{Masker: mask.NewSet([]mask.Secret{{Name: "KEY", Value: key}}).Masker([]string{"KEY"}), Memory: memory}
	send, err := g.Body(ctx, &wire.Request{}, &wire.Response{Status: 200, Content: wire.Content{
		Header: wire.Header{{Name: "Content-Encoding", Value: name}}, Length: int64(len(packed)), Body: bytes.NewReader(packed),
	}})
	var out bytes.Buffer
	if err == nil {
		err = send(&out)
	}
	return out.Bytes(), err
}

func TestABodyKeepsItsBytesUnlessItHoldsASecret(t *testing.T) {
	memory := budget.New(2 * budget.Reserve).NewShare()
	for name, c := range codings {
		clean := pack(t, name, "no key here")
		if got, err := pass(t.Context(), memory, name, clean); !bytes.Equal(got, clean) || err != nil {
			t.Errorf("%s: a clean body became %q, %v", name, got, err)
		}
		got, err := pass(t.Context(), memory, name, pack(t, name, "<"+key+">"))
		decoded, _ := decode([]coding{c}, bytes.NewReader(got), memory.NewBuffer(t.Context()))
		if text, _ := io.ReadAll(decoded); string(text) != "<"+strings.Repeat("*", len(key))+">" || err != nil {
			t.Errorf("%s: got %q, %v", name, text, err)
		}
	}
}

func TestABodyThatThereIsNoMemoryToDecodeIsNotPassedOn(t *testing.T) {
	for name := range codings {
		synctest.Test(t, func(t *testing.T) {
			full := budget.New(budget.Reserve + 1)
			_ = full.NewShare().Take(t.Context(), budget.Reserve)
			if got, err := pass(t.Context(), full.NewShare(), name, pack(t, name, key)); len(got) > 0 || !errors.Is(err, budget.ErrBusy) {
				t.Errorf("%s: got %q, %v", name, got, err)
			}
		})
	}
}

func TestEachFrameOfZstdPaysForItsWindow(t *testing.T) {
	const skippable = "\x50\x2a\x4d\x18\x02\x00\x00\x00ab"
	first, second := strings.Repeat("a", 300<<10), strings.Repeat("0123456789", 800<<10)
	wide, _ := zstd.NewWriter(nil, zstd.WithWindowSize(8<<20), zstd.WithEncoderLevel(zstd.SpeedFastest))
	packed := wide.EncodeAll([]byte(second), append(pack(t, "zstd", first), skippable...))
	all := budget.New(2 * budget.Reserve)
	decoded, _ := decode([]coding{codings["zstd"]}, bytes.NewReader(packed), all.NewShare().NewBuffer(t.Context()))
	if text, err := io.ReadAll(decoded); string(text) != first+second || err != nil {
		t.Errorf("got %d bytes, %v", len(text), err)
	}
	if used, _ := all.Usage(); used < int64(len(second)) {
		t.Errorf("a window of %d bytes is charged %d", len(second), used)
	}
}

func TestEncodersKeepNoMoreThanTheyAreCharged(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // which empties the pools
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	text := bytes.Repeat([]byte("data: some text\n\n"), 8<<10)
	for name, c := range codings {
		encoders, before := make([]encoder, 8), heap()
		for i := range encoders {
			encoders[i], _ = c.encoder(io.Discard)
			for piece := range slices.Chunk(text, 32<<10) {
				_, _ = encoders[i].Write(piece)
				_ = encoders[i].Flush()
			}
		}
		if each := (heap() - before) / int64(len(encoders)); each > c.encoderSize {
			t.Errorf("%s keeps %d KiB, and is charged %d", name, each>>10, c.encoderSize>>10)
		}
		runtime.KeepAlive(encoders)
	}
}
