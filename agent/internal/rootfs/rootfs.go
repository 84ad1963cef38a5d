// Package rootfs fits any image to its workload, though the root file system is
// read-only and the user and the CA are unknown when the image is built.
//
// At build time, Prepare saves the image's accounts, git configuration and root
// certificates, and replaces those files with links into contract.RunDir. At each
// start, the init writes what the links lead to.
package rootfs

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/postern-sandbox/postern/agent/internal/truststore"
	"github.com/postern-sandbox/postern/internal/atomicfile"
)

// savedDir holds savedName, which holds an Image.
const (
	savedDir  = "/.postern-image"
	savedName = "image.json"
)

// The files in contract.RunDir that the image's links lead to.
const (
	passwdName    = "passwd"
	groupName     = "group"
	gitconfigName = "gitconfig"
	bundleName    = "ca-certificates.crt"
	javaName      = "cacerts"
)

// Process is what an image runs by default.
type Process struct {
	Entrypoint []string `json:"entrypoint"`
	Cmd        []string `json:"cmd"`
	User       string   `json:"user,omitempty"`
}

// Image is what an image held before Prepare changed it.
type Image struct {
	Process   Process `json:"process"`
	Passwd    []byte  `json:"passwd"`
	Group     []byte  `json:"group"`
	Gitconfig []byte  `json:"gitconfig"`
	// Roots holds the certificates of all its trust stores, as PEM.
	Roots []byte `json:"roots"`
	// Java says whether one of those stores is Java's.
	Java bool `json:"java"`
}

// Open reads what Prepare saved under root. A workload that runs as uid 0 on a
// writable root could put a folder of its own in that place, but cannot give it
// to another user. So the folder is trusted only if it belongs to one of owners.
func Open(root string, owners ...int) (*Image, error) {
	path := filepath.Join(root, savedDir)
	dir, err := os.OpenRoot(path)
	if err != nil {
		return nil, fmt.Errorf("this image was not prepared by Postern: %w; build it with `postern up` or from a rendered project", err)
	}
	defer func() { _ = dir.Close() }()
	for _, name := range []string{".", savedName} {
		info, err := dir.Lstat(name)
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", path, err)
		}
		if !slices.Contains(owners, int(info.Sys().(*syscall.Stat_t).Uid)) {
			return nil, fmt.Errorf("%s was replaced after the image was built: recreate the container with `postern down` and `postern up`", path)
		}
	}
	data, err := dir.ReadFile(savedName)
	image := new(Image)
	if err == nil {
		err = json.Unmarshal(data, image)
	}
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	return image, nil
}

// Give hands what Prepare saved under root to owner.
func Give(root string, owner int) error {
	dir := filepath.Join(root, savedDir)
	return errors.Join(os.Lchown(filepath.Join(dir, savedName), owner, -1), os.Lchown(dir, owner, -1))
}

// WriteOriginals writes to runDir what the image held before Prepare.
func (im *Image) WriteOriginals(runDir string) error {
	originals := map[string][]byte{passwdName: im.Passwd, groupName: im.Group, gitconfigName: im.Gitconfig}
	return errors.Join(writeFiles(runDir, originals), im.WriteTrust(runDir, nil))
}

// WriteTrust writes the image's roots and those of bundle to runDir.
func (im *Image) WriteTrust(runDir string, bundle []byte) error {
	var roots truststore.Set
	roots.AddPEM(im.Roots)
	roots.AddPEM(bundle)
	files := map[string][]byte{bundleName: roots.PEM()}
	if im.Java {
		var err error
		if files[javaName], err = roots.Java(); err != nil {
			return fmt.Errorf("write Java's trust store: %w", err)
		}
	}
	return writeFiles(runDir, files)
}

const (
	publicFile fs.FileMode = 0o644
	publicDir  fs.FileMode = 0o755
)

func writeFiles(dir string, files map[string][]byte) error {
	for name, data := range files {
		if err := atomicfile.Write(filepath.Join(dir, name), data, publicFile); err != nil {
			return err
		}
	}
	return nil
}
