package setid

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// openAs has the supervisor make open(path, flags, 04755) for a user who shares this process's mounts.
func openAs(t *testing.T, uid int, path string, flags int) error {
	t.Helper()
	c := call{opens: true, dir: unix.AT_FDCWD, flags: flags, mode: 0o4755}
	who, err := inspect(os.Getpid(), c)
	if err != nil {
		t.Fatal(err)
	}
	defer who.close()
	who.path, who.uid, who.gid, who.capabilities, who.umask = path, uid, uid, 0, 0o022
	fd, err := who.act(c)
	if fd >= 0 {
		_, _ = unix.Write(fd, []byte("new"))
		_ = unix.Close(fd)
	}
	return err
}

func TestOpenWithASetIDMode(t *testing.T) {
	need.Root(t)
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	err := errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.WriteFile(in("old"), []byte("old text"), 0o600),
		os.Symlink("old", in("link")), unix.Mkfifo(in("pipe"), 0o600))
	if err != nil {
		t.Fatal(err)
	}
	const create = unix.O_CREAT | unix.O_WRONLY | unix.O_TRUNC
	for _, test := range []struct {
		path       string
		uid, flags int
		want       error
	}{
		{in("new"), 0, create, nil},
		{in("old"), 1234, create, unix.EACCES},
		{in("old"), 0, create | unix.O_EXCL, unix.EEXIST},
		{in("link"), 0, create | unix.O_NOFOLLOW, unix.EPERM},
		{in("link"), 0, create, nil},
		{in("old"), 0, create | unix.O_NOFOLLOW, nil},
		{in("pipe"), 0, create, unix.EPERM},
		{os.DevNull, 0, create, unix.EPERM},
		{"/proc/version", 0, unix.O_CREAT, unix.EPERM},
	} {
		if err := openAs(t, test.uid, test.path, test.flags); !errors.Is(err, test.want) {
			t.Errorf("%+v: got %v", test, err)
		}
	}
	text, _ := os.ReadFile(in("old"))
	if info, err := os.Stat(in("old")); err != nil || info.Mode() != 0o600 || string(text) != "new" {
		t.Errorf("the existing file has %q, and is %+v: %v", text, info, err)
	}
}
