package secretsource

import (
	"bytes"
	"encoding/pem"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/secret"
)

func TestAPrivateKeyAsPeopleSaveIt(t *testing.T) {
	der := make([]byte, 1190)
	_, _ = rand.NewChaCha8([32]byte{}).Read(der)
	file := string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: der}))
	for name, text := range map[string]string{
		"a file": file, "CRLF and a mark": "\ufeff" + strings.ReplaceAll(file, "\n", "\r\n"),
		"pasted in .env": "A=1\nKEY=" + file + "B=2\n", "in quotes": "KEY=\"" + file + "\"\nB=2", "with \\n": `KEY="` + strings.ReplaceAll(file, "\n", `\n`) + `"`,
	} {
		value, err := fromFile("KEY", []byte(text))
		if sign := secret.Telltale(value); err != nil || !bytes.Equal(secret.KeyBytes(value), der) || len(sign) != 64 || !strings.Contains(file, "\n"+sign+"\n") {
			t.Errorf("%s: %v, %.60q", name, err, value)
		}
	}
}
