package mask

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"math/rand/v2"
	"net/url"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
)

func randomFrom(random *rand.Rand, alphabet string, length int) string {
	letters := []rune(alphabet)
	text := make([]rune, length)
	for i := range text {
		text[i] = letters[random.IntN(len(letters))]
	}
	return string(text)
}

func jsonEscaped(text string) string {
	encoded, _ := json.Marshal(text)
	return string(encoded[1 : len(encoded)-1])
}

// forms are encodings that servers really produce.
var forms = map[string]func(string) string{
	"raw": func(s string) string { return s }, "query": url.QueryEscape, "path": url.PathEscape,
	"query twice": func(s string) string { return url.QueryEscape(strings.ReplaceAll(url.QueryEscape(s), "+", "%20")) },
	"all percent": func(s string) string { return strings.ReplaceAll(fmt.Sprintf(" % x", s), " ", "%") },
	"S3's bytes":  func(s string) string { return fmt.Sprintf("% x ", s) },
	"Go's JSON":   jsonEscaped,
	"PHP's JSON":  strings.NewReplacer(`\`, `\\`, `"`, `\"`, "/", `\/`, "é", `\u00e9`, "😀", `\ud83d\ude00`).Replace,
	".NET's JSON": strings.NewReplacer(`\`, `\\`, `"`, `\u0022`, "+", `\u002B`, "&", `\u0026`).Replace,
	"Go's HTML":   html.EscapeString,
	"Mustache":    strings.NewReplacer("&", "&amp;", "<", "&lt;", `"`, "&quot;", "'", "&#x27;", "/", "&#x2F;", "=", "&#x3D;").Replace,
}

// inPieces sends text through a Writer, split at random.
func inPieces(random *rand.Rand, m *Masker, text string) string {
	var out bytes.Buffer
	w := m.Writer(&out)
	for rest, most := []byte(text), 1+random.IntN(64); len(rest) > 0; {
		n := min(len(rest), 1+random.IntN(most))
		_, _ = w.Write(rest[:n])
		rest = rest[n:]
	}
	_ = w.Flush()
	return out.String()
}

func TestNoSplitLetsASecretThrough(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // so that no time passes between pieces
		random := rand.New(rand.NewPCG(1, 1))
		for range 150 {
			value := "k" + randomFrom(random, `abcXYZ019-_/+=&<"'\% é😀`, 2+random.IntN(50)) + "z"
			set := NewSet([]Secret{{"KEY", value}, {"OTHER", "k" + randomFrom(random, "abc", 30)}})
			for name, encode := range forms {
				form := encode(value)
				before := strings.Repeat("~", random.IntN(40)) + form[:random.IntN(len(form)-1)] + "~"
				after := strings.Repeat("~", random.IntN(40))
				m := set.Masker([]string{"KEY"})
				want := before + strings.Repeat("*", 2*len(form)) + after
				if got := inPieces(random, m, before+form+form+after); got != want || len(m.Found()) != 1 {
					t.Fatalf("%q as %s: got %q, found %v", value, name, got, m.Found())
				}
			}
		}
	})
}

func TestBase64IsMaskedAtEveryAlignment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(2, 2))
		for range 300 {
			value := randomFrom(random, "abcXYZ019-_?>~", 8+random.IntN(50))
			encoding := []*base64.Encoding{base64.StdEncoding, base64.RawURLEncoding}[random.IntN(2)]
			text := encoding.EncodeToString([]byte(randomFrom(random, "u:", random.IntN(9)) + value + randomFrom(random, ":x", random.IntN(3))))
			text = forms[[]string{"raw", "query", "PHP's JSON"}[random.IntN(3)]](text)
			got := inPieces(random, NewSet([]Secret{{"KEY", value}}).Masker([]string{"KEY"}), text)
			if len(got) != len(text) || strings.Count(got, "*") < len(value)*8/6-1 {
				t.Fatalf("%q in %q: got %q", value, text, got)
			}
		}
	})
}

func TestABodyWithNoSecretComesOutTheSame(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	const value = "sk-abab/ab&ab-abz"
	set := NewSet([]Secret{{"KEY", value}})
	for range 500 {
		var text string
		for range random.IntN(30) { // near misses, which are held and then let go
			form := url.QueryEscape(value)
			text += value[:random.IntN(len(value))] + form[:random.IntN(len(form))] + randomFrom(random, "ab%&\\\x00é", random.IntN(9))
		}
		m := set.Masker([]string{"KEY"})
		if got := inPieces(random, m, text); got != text || m.String(text) != text || set.Replace(text, "X") != text || len(m.Found()) > 0 {
			t.Fatalf("%q came out as %q", text, got)
		}
	}
}

func TestOverlappingAndShortSecrets(t *testing.T) {
	set := NewSet([]Secret{{"A", "abcdef"}, {"B", "defghi"}, {"C", "xy"}, {"EMPTY", ""}})
	if got := set.Masker(nil).String(".abcdefghi.xy"); got != ".*********.**" {
		t.Errorf("masked as %q", got)
	}
	if got := set.Replace(".abcdefghi.xy", "#"); got != ".#.#" {
		t.Errorf("replaced as %q", got)
	}
}

func TestWhatAPausedStreamIsGiven(t *testing.T) {
	const value = "sk-0123456789"
	for _, tc := range []struct {
		bound                                []string
		first, atOnce, afterPause, rest, end string
	}{
		{[]string{"KEY"}, "event sk-01\n\n", "event sk-01\n\n", "event sk-01\n\n", "", "event sk-01\n\n"},
		{[]string{"KEY"}, "a task", "a ta", "a task", "-0123456789", "a task***********"},
		{[]string{"KEY"}, "key sk-012", "key ", "key ", "3456789", "key *************"},
		// A host that was never given the secret learns nothing from a guess.
		{nil, "key sk-012", "key sk-012", "key sk-012", "3456789", "key sk-012*******"},
	} {
		synctest.Test(t, func(t *testing.T) {
			var out bytes.Buffer
			w := NewSet([]Secret{{"KEY", value}}).Masker(tc.bound).Writer(&out)
			written := func() string {
				w.mu.Lock()
				defer w.mu.Unlock()
				return out.String()
			}
			_, _ = w.Write([]byte(tc.first))
			atOnce := written()
			time.Sleep(time.Hour)
			afterPause := written()
			_, _ = w.Write([]byte(tc.rest))
			_ = w.Flush()
			if atOnce != tc.atOnce || afterPause != tc.afterPause || written() != tc.end {
				t.Errorf("%+v: got %q, %q, %q", tc, atOnce, afterPause, written())
			}
		})
	}
}

func TestAStreamCutInsideASecretGivesNoneOfIt(t *testing.T) {
	var out bytes.Buffer
	m := NewSet([]Secret{{"KEY", "sk-0123456789"}}).Masker([]string{"KEY"})
	if err := m.Copy(&out, io.MultiReader(strings.NewReader("key sk-01234567"), iotest.ErrReader(io.ErrUnexpectedEOF))); err == nil || out.String() != "key " {
		t.Errorf("got %q, %v", out.String(), err)
	}
}

// BenchmarkSecrets reports the scanning rate with 100 secrets as a share of that with one.
func BenchmarkSecrets(b *testing.B) {
	const alphabet = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	random := rand.New(rand.NewPCG(4, 4))
	var secrets []Secret
	for range 100 {
		secrets = append(secrets, Secret{"KEY", "sk-" + randomFrom(random, alphabet, 40)})
	}
	body := []byte(randomFrom(random, alphabet+` ",:{}`, 1<<20))
	sets := [2]*Set{NewSet(secrets[:1]), NewSet(secrets)}
	var took [2]time.Duration
	for b.Loop() {
		for i, set := range sets {
			start := time.Now()
			set.scan(body)
			took[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(took[0])/float64(took[1]), "ratio")
	b.ReportMetric(float64(b.N)/took[0].Seconds(), "MiB/s-with-one")
}

func TestWhatIsHeldBackDoesNotTellARightGuessFromAWrongOne(t *testing.T) {
	const value, other = "sk-0123456789abcdef", "zz-9876s43210"
	set := NewSet([]Secret{{"KEY", value}, {"OTHER", other}})
	timeline := func(guess string) (lengths [2]int) {
		synctest.Test(t, func(*testing.T) {
			var out bytes.Buffer
			w := set.Masker([]string{"KEY"}).Writer(&out)
			_, _ = w.Write([]byte("echo " + guess))
			for i := range lengths {
				w.mu.Lock()
				lengths[i] = out.Len()
				w.mu.Unlock()
				time.Sleep(time.Hour)
			}
		})
		return lengths
	}
	guesses := map[string]string{other[:8]: "zz-9X76s"}
	for n := anchorLength; n < len(value)-1; n++ {
		guesses[value[:n+1]] = value[:n] + "X"
	}
	for right, wrong := range guesses {
		if timeline(right) != timeline(wrong) {
			t.Errorf("%s is passed on as %v, and %s as %v", right, timeline(right), wrong, timeline(wrong))
		}
	}
}

func TestSecretsTakeMemoryInProportion(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	const count, size, rotations = 20, 30_000, 3
	random, registry, before := rand.New(rand.NewPCG(5, 5)), NewRegistry(), heap()
	var oldest string
	for range rotations {
		var values []Secret
		for i := range count {
			values = append(values, Secret{fmt.Sprint("KEY", i), randomFrom(random, "abcXYZ019-_/+", size)})
		}
		oldest = cmp.Or(oldest, values[0].Value)
		registry.Configure(values)
	}
	if grown := heap() - before; grown > 8*count*size*rotations {
		t.Errorf("%d kB of secrets take %d kB", count*size*rotations/1000, grown/1000)
	}
	if got := registry.Redact("<" + oldest + ">"); got != "<"+Redacted+">" {
		t.Errorf("a retired value came out as %.40s", got)
	}
}

func TestTheEndOfASizedBodyLeavesAtOnceAndIsStillMasked(t *testing.T) {
	const secret = "sk-0123456789abcdef"
	for _, tc := range []struct{ first, last, want string }{
		{"a ", "b sk-01234", "a |b sk-01234|"},
		{"a sk-01234", "56789abcdef", "a |" + strings.Repeat("*", len(secret)) + "|"},
	} {
		var got strings.Builder
		err := NewSet([]Secret{{"KEY", secret}}).Masker([]string{"KEY"}).CopyBody(wire.WriteFunc(func(p []byte) error {
			got.WriteString(string(p) + "|")
			return nil
		}), io.MultiReader(strings.NewReader(tc.first), strings.NewReader(tc.last)), int64(len(tc.first+tc.last)))
		if got.String() != tc.want || err != nil {
			t.Errorf("got %q, %v; want %q", got.String(), err, tc.want)
		}
	}
}
