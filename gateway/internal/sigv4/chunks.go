package sigv4

import (
	"bufio"
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
)

const (
	// maxChunk is far above the 64 to 128 KiB of AWS's own clients.
	maxChunk         = 8 << 20
	maxTrailer       = 4 << 10
	trailerSignature = "x-amz-trailer-signature:"
)

var (
	chunkHead    = regexp.MustCompile(`^([0-9a-fA-F]{1,8});chunk-signature=\w{64}\r\n$`)
	errMalformed = errors.New("its signed chunks are malformed")
)

// chunks replaces each signature in an aws-chunked body, whose length stays the same.
// The SDK has no signer for a trailer, so both are made here.
type chunks struct {
	source          *bufio.Reader
	key             []byte
	scope, previous string
	hasTrailer      bool
	data            *budget.Buffer
	fail            func(error)

	ready io.Reader
	ended bool
}

func (r *Request) newChunks(seed string, now time.Time, hasTrailer bool, data *budget.Buffer, fail func(error)) *chunks {
	c := &chunks{source: bufio.NewReader(r.req.Body), previous: seed, hasTrailer: hasTrailer, data: data, fail: fail, ready: strings.NewReader("")}
	scope := []string{now.Format("20060102"), r.region, r.signingName, "aws4_request"}
	c.scope, c.key = now.Format("20060102T150405Z")+"\n"+strings.Join(scope, "/"), []byte("AWS4"+r.key.credentials.SecretAccessKey)
	for _, part := range scope {
		c.key = mac(c.key, part)
	}
	return c
}

func mac(key []byte, text string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

func (c *chunks) sign(kind, hashes string) string {
	c.previous = hex.EncodeToString(mac(c.key, strings.Join([]string{algorithm + "-" + kind, c.scope, c.previous, hashes}, "\n")))
	return c.previous
}

func (c *chunks) Read(p []byte) (int, error) {
	for {
		if n, err := c.ready.Read(p); n > 0 || !errors.Is(err, io.EOF) {
			return n, nil
		}
		if c.ended {
			return 0, io.EOF
		}
		if err := c.next(); err != nil {
			c.fail(err)
			return 0, err
		}
	}
}

func (c *chunks) next() error {
	line, _ := c.source.ReadSlice('\n')
	head := chunkHead.FindStringSubmatch(string(line))
	if head == nil {
		return errMalformed
	}
	size, _ := strconv.ParseInt(head[1], 16, 64) // the pattern has checked it
	if size > maxChunk {
		return fmt.Errorf("it has a signed chunk of more than %d MiB", maxChunk>>20)
	}
	c.data.Bytes = c.data.Bytes[:0]
	if _, err := io.CopyN(c.data, c.source, size); errors.Is(err, budget.ErrBusy) {
		return err
	} else if err != nil {
		return errMalformed
	}
	start := head[1] + ";chunk-signature=" + c.sign("PAYLOAD", hashOf(nil)+"\n"+hashOf(c.data.Bytes)) + "\r\n"
	c.ended = size == 0
	if c.ended {
		rest, err := c.ending()
		c.ready = strings.NewReader(start + rest)
		return err
	}
	if end, _ := c.source.ReadSlice('\n'); string(end) != "\r\n" {
		return errMalformed
	}
	c.ready = io.MultiReader(strings.NewReader(start), bytes.NewReader(c.data.Bytes), strings.NewReader("\r\n"))
	return nil
}

// ending returns what follows the last chunk, with the trailer signed.
func (c *chunks) ending() (string, error) {
	rest, err := io.ReadAll(io.LimitReader(c.source, maxTrailer))
	if err != nil || len(rest) == maxTrailer {
		return "", errMalformed
	}
	if !c.hasTrailer {
		return string(rest), nil
	}
	fields, old, _ := strings.Cut(string(rest), trailerSignature)
	if len(old) < len(c.previous) {
		return "", errMalformed
	}
	canonical := strings.Join(strings.FieldsFunc(fields, func(r rune) bool { return r == '\r' || r == '\n' }), "\n") + "\n"
	return fields + trailerSignature + c.sign("TRAILER", hashOf([]byte(canonical))) + old[len(c.previous):], nil
}
