package secretsource

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/secret"
)

const value = `s3cr$HOME#x=y`

// home gives a test its own folder, with files in it, as $XDG_CONFIG_HOME.
func home(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	t.Setenv("XDG_CONFIG_HOME", dir)
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func resolve(t *testing.T, dir, yaml string) (map[string]string, error) {
	t.Helper()
	cfg, err := config.Parse([]byte("version: 1\n"+yaml), filepath.Join(dir, "postern.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	return Resolve(t.Context(), cfg)
}

func from(source string) string { return "secrets: {TEST_KEY: {hosts: [a.test]" + source + "}}" }

func utf16(text string) string {
	encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	return encoded
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	assignments := []string{
		"TEST_KEY=" + value, "TEST_KEY=" + value + "\r\n", "\ufeffTEST_KEY=" + value + "\n", utf16("TEST_KEY=" + value + "\r\n"),
		`TEST_KEY="` + value + `"`, `TEST_KEY='` + value + `' # the key`, "  export  TEST_KEY = " + value + "  \n\n", "TEST_KEY=" + value + " # rotated",
		"# caf\xe9\nOTHER='unclosed\n#TEST_KEY=old\nTEST_KEY=older\nTEST_KEY=" + value + "\nTEST_KEY_2=x\n", `TEST_KEY="s3cr\$HOME#x=y"`,
	}
	for _, text := range assignments {
		if got, err := resolve(t, home(t, map[string]string{"postern/secrets.env": text}), from("")); got["TEST_KEY"] != value {
			t.Errorf("secrets.env holding %q gave %q, %v", text, got, err)
		}
	}
	for _, text := range append(assignments, value, value+"\n", value+"\r\n\r\n", "\ufeff"+value, utf16(value+"\r\n"), `"`+value+`" `+"\r\n", "# the key\n"+value+"\n") {
		dir := home(t, map[string]string{"key": text})
		if got, err := resolve(t, dir, from(", from: {file: key}")); got["TEST_KEY"] != value {
			t.Errorf("a file holding %q gave %q, %v", text, got, err)
		}
	}
}

func TestValuesThatLookLikeSomethingElse(t *testing.T) {
	for text, want := range map[string]string{
		"TEST_KEY=café # note": "café", "TEST_KEY=#1": "#1", "MFRGG===": "MFRGG===", "QUI=": "QUI=",
		"Account=a;Key=b": "Account=a;Key=b", "'A=b'": "A=b", "sv=1&sig=b": "sv=1&sig=b", "user:pass": "user:pass", "'api_key=abc'": "api_key=abc",
	} {
		if got, err := resolve(t, home(t, map[string]string{"key": text}), from(", from: {file: key}")); got["TEST_KEY"] != want {
			t.Errorf("a file holding %q gave %q, %v", text, got, err)
		}
	}
}

func TestSources(t *testing.T) {
	dir := home(t, map[string]string{"postern/secrets.env": "TEST_KEY='exported'\nTEST_STORED=stored-too\n", "key": "from-command\r\n"})
	t.Setenv("TEST_KEY", "exported\r")
	t.Setenv("TEST_OTHER", "other")
	for source, want := range map[string]string{
		"": "exported", ", from: {env: TEST_OTHER}": "other", ", from: {env: TEST_STORED}": "stored-too", ", from: {command: [cat, key]}": "from-command",
	} {
		if got, err := resolve(t, dir, from(source)); got["TEST_KEY"] != want {
			t.Errorf("%q gave %q, %v; want %q", source, got, err, want)
		}
	}
	for proxy, want := range map[string]string{
		`"http://me:p%40ss@proxy.test"`: "p@ss", `{url: "http://proxy.test", username: me, password: {env: TEST_OTHER}}`: "other",
	} {
		if got, err := resolve(t, dir, "egress: {proxy: "+proxy+"}"); got[gatewayconf.ProxyPassword] != want {
			t.Errorf("%s gave %q, %v", proxy, got, err)
		}
	}
}

func TestAVariableAndAStoredValueMustAgree(t *testing.T) {
	dir := home(t, map[string]string{"postern/secrets.env": "TEST_KEY=hush-stored\n"})
	t.Setenv("TEST_KEY", "hush-exported")
	_, err := resolve(t, dir, from(""))
	if err == nil || strings.Contains(err.Error(), "hush") || !strings.Contains(err.Error(), "`unset TEST_KEY`") {
		t.Fatalf("got %v", err)
	}
	const choice = "from: {command: [printenv, TEST_KEY]}"
	if got, _ := resolve(t, dir, from(", "+choice)); got["TEST_KEY"] != "hush-exported" || !strings.Contains(err.Error(), choice) {
		t.Errorf("the way out of %q gave %q", err, got)
	}
}

func TestInputMayBeTheSecretsOwnLine(t *testing.T) {
	for text, want := range map[string]string{"export TEST_KEY='a b'\r\n": "a b", "session=abc": "session=abc", " abc\n": "abc"} {
		if got, err := FromInput("TEST_KEY", []byte(text)); got != want {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
}

func TestBadValuesAreRefusedByNameAndNeverByValue(t *testing.T) {
	for _, tc := range []struct{ source, file, text, want string }{
		{"", "other", "", "postern secret set TEST_KEY"},
		{"", "postern/secrets.env", "TEST_KEY: hush", "line 1 of secrets.env is not of the form"},
		{"", "postern/secrets.env", "\nTEST_KEY=\n", "line 2: TEST_KEY is empty"},
		{"", "postern/secrets.env", `TEST_KEY="hush` + "\nhush\"", "closing quote"},
		{"", "postern/secrets.env", "TEST_KEY=“hush”", "curly quote"},
		{"", "postern/secrets.env", "TEST_KEY=hush\xe9", "UTF-8"},
		{"", "postern/secrets.env", "TEST_KEY= #hush", "TEST_KEY is empty"},
		{", from: {file: key}", "key", "OTHER_KEY=hush\n", "no line TEST_KEY="},
		{", from: {file: key}", "key", "export other=hush", "no line TEST_KEY="},
		{", from: {file: key}", "key", "api_key=hush\n", "no line TEST_KEY="},
		{", from: {file: key}", "key", "# mine\nApi-Key = \"hush\"", "no line TEST_KEY="},
		{", from: {file: key}", "key", "api_key: hush", "no line TEST_KEY="},
		{", from: {file: key}", "key", "A=hush\nB=hush", "no line TEST_KEY="},
		{", from: {file: key}", "other", "", "cannot read"},
		{", from: {file: key}", "key", "\r\n", "empty"},
		{", from: {file: key}", "key", "hush\nhush", "line break"},
		{", from: {file: key}", "key", "hush\x1bhush", "control character"},
		{", from: {file: key}", "key", "hush\u200b", "invisible"},
		{", from: {file: key}", "key", strings.Repeat("hush", secret.MaxSize), "longer than"},
		{", from: {command: [sh, key]}", "key", "echo hush; exit 3", "exit status 3"},
		{", from: {command: [\"yes\", hush]}", "other", "", "failed"},
	} {
		_, err := resolve(t, home(t, map[string]string{tc.file: tc.text}), from(tc.source))
		if !errors.As(err, new(*config.Error)) || strings.Contains(err.Error(), "hush") ||
			!strings.Contains(err.Error(), "postern.yaml:2: secrets.TEST_KEY") || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%.40q gave %v, want %q", tc.text, err, tc.want)
		}
	}
}

func TestStoreKeepsEveryValueAndTheOtherLines(t *testing.T) {
	dir := home(t, map[string]string{"postern/secrets.env": utf16("# mine\r\nexport K0=old\r\nKEPT=1")})
	values := []string{value, `it's "quoted" \n $x`, " spaced # out ", `'`, "é", `\`}
	var group sync.WaitGroup
	for i, text := range values {
		group.Go(func() {
			if err := Store(fmt.Sprint("K", i), text); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	file, err := readStore()
	if err != nil || file.lines[0] != "# mine" || file.lines[2] != "KEPT=1" {
		t.Fatalf("got %+v, %v", file, err)
	}
	for i, want := range values {
		if got, _, err := file.lookup(fmt.Sprint("K", i)); got != want {
			t.Errorf("stored %q, read %q (%v)", want, got, err)
		}
	}
	if info, err := os.Stat(filepath.Join(dir, "postern/secrets.env")); err != nil || info.Mode() != 0o600 {
		t.Errorf("got %v, %v", info, err)
	}
}
