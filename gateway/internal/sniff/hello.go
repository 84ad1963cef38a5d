package sniff

import (
	"errors"
	"fmt"
	"io"

	"golang.org/x/crypto/cryptobyte"
)

const (
	recordChangeCipher = 20
	recordHandshake    = 22
	recordHeaderSize   = 5
	typeClientHello    = 1
	extensionSNI       = 0

	// MaxHello bounds a ClientHello. One with post-quantum keys takes about 2 KiB.
	MaxHello = 64 << 10
)

var errMalformed = errors.New("the TLS ClientHello is malformed")

// ServerName reads one ClientHello from r, however it is split into records, and
// returns the name in it, or "".
func ServerName(r io.Reader) (string, error) {
	var message []byte
	for need := 4; len(message) < need; {
		var header [recordHeaderSize]byte
		if _, err := io.ReadFull(r, header[:]); err != nil {
			return "", err
		}
		length := int(header[3])<<8 | int(header[4])
		if header[0] != recordHandshake || length == 0 {
			return "", errMalformed
		}
		message = append(message, make([]byte, length)...)
		if _, err := io.ReadFull(r, message[len(message)-length:]); err != nil {
			return "", err
		}
		if len(message) >= 4 {
			need = 4 + (int(message[1])<<16 | int(message[2])<<8 | int(message[3]))
		}
		if need > MaxHello {
			return "", fmt.Errorf("the TLS ClientHello is larger than %d KiB", MaxHello>>10)
		}
	}
	return parseHello(message)
}

func parseHello(message cryptobyte.String) (string, error) {
	var kind uint8
	var hello, skipped, extensions cryptobyte.String
	if !message.ReadUint8(&kind) || kind != typeClientHello || !message.ReadUint24LengthPrefixed(&hello) ||
		!hello.Skip(2+32) || // version and random
		!hello.ReadUint8LengthPrefixed(&skipped) || // session
		!hello.ReadUint16LengthPrefixed(&skipped) || // ciphers
		!hello.ReadUint8LengthPrefixed(&skipped) || // compression
		!hello.Empty() && (!hello.ReadUint16LengthPrefixed(&extensions) || !hello.Empty()) {
		return "", errMalformed
	}
	var name cryptobyte.String
	for !extensions.Empty() {
		var id uint16
		var data, names cryptobyte.String
		if !extensions.ReadUint16(&id) || !extensions.ReadUint16LengthPrefixed(&data) {
			return "", errMalformed
		}
		// With two names, the server might pick the one that was not judged.
		if id == extensionSNI && (name != nil || !data.ReadUint16LengthPrefixed(&names) || !data.Empty() ||
			!names.Skip(1) || !names.ReadUint16LengthPrefixed(&name) || name.Empty() || !names.Empty()) {
			return "", errMalformed
		}
	}
	return string(name), nil
}
