package echo

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

// A gRPC message starts with a byte of flags and four of length.
const (
	grpcPrefix     = 5
	grpcCompressed = 0x01
	grpcFlags      = grpcCompressed | 0x02 | 0x80 // and the last message of Connect, and of gRPC-Web
)

func isGRPC(mediaType string) bool {
	return (strings.HasPrefix(mediaType, "application/grpc") || strings.HasPrefix(mediaType, "application/connect+")) &&
		!strings.HasPrefix(mediaType, "application/grpc-web-text")
}

// grpc masks message by message, so that the end of one is never held back.
func (g *Guard) grpc(ctx context.Context, resp *wire.Response) Send {
	compression := cmp.Or(resp.Header.Get("Grpc-Encoding"), resp.Header.Get("Connect-Content-Encoding"))
	if compression != "" {
		resp.Length = wire.Unknown
	}
	body := bufio.NewReader(resp.Body)
	return func(dst io.Writer) error {
		out := g.Masker.Writer(dst)
		defer out.Discard()
		for {
			prefix, err := body.Peek(grpcPrefix)
			if err != nil && !errors.Is(err, io.EOF) {
				return err
			}
			if err != nil || prefix[0]&^grpcFlags != 0 { // the end, or not gRPC after all
				return g.Masker.Copy(dst, body)
			}
			message := io.LimitReader(body, grpcPrefix+int64(binary.BigEndian.Uint32(prefix[1:])))
			if prefix[0]&grpcCompressed != 0 {
				err = g.compressedMessage(ctx, out, message, compression)
			} else {
				err = wire.Pump(out, message)
			}
			if err != nil {
				return err
			}
			if err := out.Flush(); err != nil {
				return err
			}
		}
	}
}

// compressedMessage sends a message as it is, or uncompressed if it needs a mask.
func (g *Guard) compressedMessage(ctx context.Context, out *mask.Writer, message io.Reader, compression string) error {
	applied, err := codingsOf(compression, compression)
	if err != nil {
		return err
	}
	packed, plain := g.Memory.NewBuffer(ctx), g.Memory.NewBuffer(ctx)
	defer packed.Release()
	defer plain.Release()
	tooLarge := fmt.Errorf("a compressed gRPC message is larger than %d MiB", maxHeld>>20)
	if whole, err := packed.Fill(message, maxHeld); !whole {
		return cmp.Or(err, tooLarge)
	}
	prefix, data := packed.Bytes[:grpcPrefix], packed.Bytes[grpcPrefix:]
	if found, err := g.scan(ctx, applied, data); !found {
		if err == nil {
			_, err = out.Write(packed.Bytes)
		}
		return err
	}
	decoded, err := decode(applied, bytes.NewReader(data), plain)
	if err != nil {
		return err
	}
	if whole, err := plain.Fill(decoded, maxHeld); !whole {
		return cmp.Or(err, tooLarge)
	}
	prefix = binary.BigEndian.AppendUint32([]byte{prefix[0] &^ grpcCompressed}, uint32(len(plain.Bytes)))
	if _, err := out.Write(prefix); err != nil {
		return err
	}
	_, err = out.Write(plain.Bytes)
	return err
}
