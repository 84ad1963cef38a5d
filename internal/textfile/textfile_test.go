package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryUsualSavingDecodesAlike(t *testing.T) {
	const clean = "a: é€😀\nb: 2\n"
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8": unicode.UTF8, "UTF-8 with a mark": unicode.UTF8BOM,
		"UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "UTF-16LE bare": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "UTF-16BE bare": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			saved, _ := enc.NewEncoder().String(strings.ReplaceAll(clean, "\n", lineEnd))
			if got, err := Decode([]byte(saved)); got != clean || err != nil {
				t.Errorf("%s with %q: got %q, %v", name, lineEnd, got, err)
			}
		}
	}
}

func TestWhatCannotBeDecodedIsNotGuessed(t *testing.T) {
	if got, err := Decode([]byte("caf\xe9")); err != nil || !Undecodable(got) {
		t.Errorf("Latin-1 gave %q, %v", got, err)
	}
	for _, order := range []utf32.Endianness{utf32.LittleEndian, utf32.BigEndian} {
		saved, _ := utf32.UTF32(order, utf32.UseBOM).NewEncoder().String("a: 1")
		if got, err := Decode([]byte(saved)); err == nil {
			t.Errorf("UTF-32 gave %q", got)
		}
	}
	if got, err := Decode([]byte("\xff\xfea\x00\n\x00b=1")); err == nil {
		t.Errorf("UTF-8 appended to UTF-16 gave %q", got)
	}
}

func TestReadHasALimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "large")
	if err := os.WriteFile(path, make([]byte, MaxSize+1), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path); err == nil || !strings.Contains(err.Error(), "larger than 4 MiB") {
		t.Errorf("got %v", err)
	}
}
