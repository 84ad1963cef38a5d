package image

import (
	"os"
	"path/filepath"
	"testing"
)

func TestContextHash(t *testing.T) {
	edit := func(name string) error { return writeFile(name, []byte("edited"), 0o755) }
	tests := []struct {
		name, file string
		change     func(name string) error
		want       bool
	}{
		{"edit", "app/main.py", edit, true},
		{"add", "app/new.py", edit, true},
		{"remove", "app/main.py", os.Remove, true},
		{"mode", "app/main.py", func(name string) error { return os.Chmod(name, 0o644) }, true},
		{"dangling link", "link", func(name string) error { return os.Symlink("absent", name) }, true},
		{"ignored Dockerfile", "Dockerfile", edit, true},
		{"exception in an ignored folder", "cache/keep", edit, true},
		{"beside an exception", "cache/other", edit, false},
		{"ignored folder", "node_modules/a/b", edit, false},
		{"same content", "app/main.py", func(name string) error { return writeFile(name, nil, 0o755) }, false},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			dir := folder(t, map[string]string{
				".dockerignore": "Dockerfile\nnode_modules\ncache\n!cache/keep\n",
				"Dockerfile":    "FROM scratch", "app/main.py": "", "cache/keep": "",
			})
			hash := func() (string, error) {
				dockerfile, _ := os.ReadFile(filepath.Join(dir, "Dockerfile"))
				return contextHash(dir, dockerfile)
			}
			before, err := hash()
			if err != nil {
				t.Fatal(err)
			}
			if err := test.change(filepath.Join(dir, test.file)); err != nil {
				t.Fatal(err)
			}
			if after, err := hash(); err != nil || (after != before) != test.want {
				t.Errorf("hash changed = %v, %v; want %v", after != before, err, test.want)
			}
		})
	}
}
