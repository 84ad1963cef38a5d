package need

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"
)

// These are read before any test changes the working folder or the environment.
var (
	startDir, _  = os.Getwd()
	environment  = append(os.Environ(), "CGO_ENABLED=0")
	cacheDir, _  = os.UserCacheDir()
	goProgram, _ = exec.LookPath("go")
)

// Checkout returns the root of the source tree.
func Checkout() string {
	dir := startDir
	for dir != filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

// Postern returns the path of a postern binary that is built from the checkout. The
// tests of all packages share it, so it is linked once.
func Postern(t testing.TB) string {
	t.Helper()
	Source(t)
	path, err := buildPostern()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

var buildPostern = sync.OnceValues(func() (string, error) {
	binary := filepath.Join(Checkout(), "bin", "test", "postern")
	return binary, whileLocked(binary, func() error { return run(nil, goProgram, "build", "-buildvcs=false", stripped, "-o", binary, ".") })
})

// stripped makes a binary quicker to link, and to copy into each image and sandbox. Other flags,
// such as -trimpath, are left to GOFLAGS, so that these builds share the packages that `go test` has compiled.
const stripped = "-ldflags=-s -w"

// ContainerPrograms builds programs of internal/e2e into dir, for use in containers.
func ContainerPrograms(dir string, names ...string) error {
	argv := []string{goProgram, "build", "-buildvcs=false", stripped, "-o", dir}
	for _, name := range names {
		argv = append(argv, "./internal/e2e/"+name)
	}
	return run([]string{"GOOS=linux"}, argv...)
}

// Source is for a test that runs the go command on the checkout. It lists each folder of
// the source, because Go's test cache notices what a test reads but not what its child
// processes do, and would otherwise repeat an outdated "ok".
func Source(t testing.TB) {
	t.Helper()
	if err := listSource(); err != nil {
		t.Fatal(err)
	}
}

var listSource = sync.OnceValue(func() error {
	return filepath.WalkDir(Checkout(), func(path string, entry fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, Checkout()+"/")
		if err == nil && entry.IsDir() && (name[0] == '.' || name == "bin" || name == "dist" || name == "workspace") {
			return fs.SkipDir
		}
		return err
	})
})

// Tools returns a folder with the programs of tools/compose: docker-compose, which is
// Compose 5, and testcontainers.test. They take minutes to build, so they are kept in the
// user's cache for as long as that module stays the same.
func Tools(t testing.TB) string {
	t.Helper()
	dir, err := buildTools()
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// Compose5 returns the path of Compose 5.
func Compose5(t testing.TB) string {
	t.Helper()
	return filepath.Join(Tools(t), "docker-compose")
}

// Compose1 requires docker-compose 1.29 on the PATH, and returns its name.
func Compose1(t testing.TB) string {
	t.Helper()
	That(t, hasCompose1(), "docker-compose 1.29")
	return "docker-compose"
}

var hasCompose1 = sync.OnceValue(func() bool {
	version, _ := exec.Command("docker-compose", "version", "--short").Output()
	return strings.HasPrefix(string(version), "1.")
})

var buildTools = sync.OnceValues(func() (string, error) {
	module, sum := os.DirFS(filepath.Join(Checkout(), "tools", "compose")), sha256.New()
	err := fs.WalkDir(module, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(module, name)
		sum.Write(content)
		return err
	})
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cacheDir, "postern-test", fmt.Sprintf("tools-%.8x", sum.Sum(nil)))
	return dir, whileLocked(dir, func() error {
		if _, err := os.Stat(dir); err == nil {
			return nil
		}
		if err := run(nil, "/bin/sh", "tools/compose/build.sh", dir+".draft"); err != nil {
			return err
		}
		return os.Rename(dir+".draft", dir)
	})
})

// whileLocked keeps other packages' tests from making path at the same time.
func whileLocked(path string, build func() error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	lock := flock.New(path + ".lock")
	if err := lock.Lock(); err != nil {
		return err
	}
	return errors.Join(build(), lock.Close())
}

func run(env []string, argv ...string) error {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = Checkout(), slices.Concat(environment, env)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return nil
}
