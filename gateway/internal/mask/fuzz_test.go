package mask

import (
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"unicode"
	"unicode/utf8"
)

// FuzzMasker checks that no surroundings and no split let a secret through, in any form.
func FuzzMasker(f *testing.F) {
	f.Add(`sk-live/Zq8+Rw&3v="é`, "sk-live", "%2", uint64(1))
	f.Add("aaaaaaaaab", "aaaaaa", "aaaaaaaa", uint64(2))
	f.Fuzz(func(t *testing.T, secret, before, after string, seed uint64) {
		// These are no values that Postern takes, or are covered by themselves.
		if len(secret) < 4 || len(secret) > 64 || !utf8.ValidString(secret) || strings.ContainsFunc(secret, func(r rune) bool { return !unicode.IsPrint(r) || r == Cover || r == utf8.RuneError }) {
			return
		}
		set := NewSet([]Secret{{"KEY", secret}})
		synctest.Test(t, func(t *testing.T) {
			for name, form := range forms {
				text := before + form(secret) + after
				whole := set.Masker(nil).String(text)
				if split := inPieces(rand.New(rand.NewPCG(seed, 1)), set.Masker([]string{"KEY"}), text); split != whole || len(whole) != len(text) ||
					strings.Trim(whole[len(before):len(text)-len(after)], "*") != "" {
					t.Fatalf("as %s, %q became %q, and in pieces %q", name, text, whole, split)
				}
			}
		})
	})
}
