// Dist builds the archives of a release, and their checksums, in the folder dist. Run it in
// the checkout's root. The same commit and Go give the same bytes.
//
//	dist [OS/ARCH...]
package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"debug/buildinfo"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

const dir = "dist"

func main() {
	log.SetFlags(0)
	platforms := os.Args[1:]
	if len(platforms) == 0 {
		platforms = []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64"}
	}
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o755)); err != nil {
		log.Fatal(err)
	}
	var sums []byte
	for _, platform := range platforms {
		name, archive, err := build(platform)
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), archive, 0o644)
		}
		if err != nil {
			log.Fatalf("%s: %v", platform, err)
		}
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(archive), name)
		fmt.Println(filepath.Join(dir, name))
	}
	if err := os.WriteFile(filepath.Join(dir, "SHA256SUMS"), sums, 0o644); err != nil {
		log.Fatal(err)
	}
}

func build(platform string) (name string, archive []byte, _ error) {
	system, arch, _ := strings.Cut(platform, "/")
	binary := filepath.Join(dir, "postern")
	defer func() { _ = os.Remove(binary) }()
	cmd := exec.Command("go", "build", "-trimpath", "-buildvcs=true", "-ldflags=-s -w", "-o", binary, ".")
	cmd.Env, cmd.Stderr = append(cmd.Environ(), "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+arch), os.Stderr
	if err := cmd.Run(); err != nil {
		return "", nil, err
	}
	info, err := buildinfo.ReadFile(binary)
	if err != nil {
		return "", nil, err
	}
	var committed time.Time
	for _, setting := range info.Settings {
		if setting.Key == "vcs.time" {
			committed, _ = time.Parse(time.RFC3339, setting.Value) // Go has written it
		}
	}
	name = fmt.Sprintf("postern_%s_%s_%s", strings.Trim(info.Main.Version, "()"), system, arch)
	archive, err = pack(name, binary, committed)
	return name + ".tar.gz", archive, err
}

// pack returns an archive of one folder, with the binary and the manual.
func pack(folder, binary string, modified time.Time) ([]byte, error) {
	paths := []string{binary}
	for _, pattern := range []string{"LICENSE", "*.md", "docs/*", "plugins/*/README.md"} {
		found, _ := filepath.Glob(pattern) // it is well formed
		paths = append(paths, found...)
	}
	var packed bytes.Buffer
	zipped := gzip.NewWriter(&packed)
	archive := tar.NewWriter(zipped)
	for _, path := range paths {
		content, err := os.ReadFile(path)
		header := &tar.Header{Name: folder + "/" + path, Size: int64(len(content)), Mode: 0o644, ModTime: modified}
		if path == binary {
			header.Name, header.Mode = folder+"/postern", 0o755
		}
		if err = errors.Join(err, archive.WriteHeader(header)); err == nil {
			_, err = archive.Write(content)
		}
		if err != nil {
			return nil, err
		}
	}
	err := errors.Join(archive.Close(), zipped.Close())
	return packed.Bytes(), err
}
