package workspace

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestAnAnchorIsTheFileAndNeverALink(t *testing.T) {
	noError := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for name, link := range map[string]func(string, string) error{
		"hard link": os.Link, "copy": func(string, string) error { return syscall.EXDEV },
	} {
		work, dir, anchors := t.TempDir(), t.TempDir(), Anchors{}
		file, private := filepath.Join(work, "postern.yaml"), filepath.Join(t.TempDir(), "private")
		noError(os.WriteFile(private, []byte("private"), 0o600))
		noError(os.WriteFile(file, nil, 0o644))
		anchor, err := anchors.Add(dir, file)
		noError(err)
		for _, text := range []string{"first", "edited"} {
			noError(os.WriteFile(file, []byte(text), 0o644))
			noError(makeAnchor(anchor, file, link))
			if got, err := os.ReadFile(anchor); string(got) != text {
				t.Errorf("%s: the anchor holds %q, %v; want %q", name, got, err, text)
			}
		}

		noError(Anchors{}.Make(dir))
		noError(os.Rename(file, file+"~"))
		noError(os.Symlink(private, file))
		if err := makeAnchor(anchor, file, link); err == nil {
			t.Errorf("%s: a link in the file's place was anchored", name)
		}
		noError(os.Remove(file))
		noError(os.WriteFile(file, nil, 0o644))
		if err := makeAnchor(anchor, file, link); err == nil {
			t.Errorf("%s: another file was anchored", name)
		}
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%s: %v is left", name, left)
		}
	}
}
