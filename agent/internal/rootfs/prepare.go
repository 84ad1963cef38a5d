package rootfs

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/agent/internal/truststore"
	"github.com/postern-sandbox/postern/internal/contract"
)

// systemBundles are linked in every image: Debian's, Alpine's and Red Hat's.
var systemBundles = []string{contract.SystemBundle, "/etc/ssl/cert.pem", "/etc/pki/tls/certs/ca-bundle.crt"}

// The ends of the paths of further trust stores, which are linked where they exist.
var (
	pemStores  = []string{"/certifi/cacert.pem", "/tls-ca-bundle.pem", "/ca-certificates/ca-bundle.pem"}
	javaStores = []string{"/security/cacerts", "/java/cacerts"}
)

// Prepare changes the image at root as the package describes, and gives what it
// saves to owner. It may run again on its own result. A trust store that it cannot
// read is left as it is, and reported to warn.
func Prepare(root string, process Process, owner int, warn func(error)) error {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return err
	}
	p := &preparation{root: root, links: map[string]string{}, image: Image{Process: process}}
	if err := p.collect(warn); err != nil {
		return err
	}
	if err := p.save(owner); err != nil {
		return err
	}
	// Docker looks users up beneath the container's mounts, and the image may be
	// run without the init. Both find the original content there.
	runDir, err := realDir(filepath.Join(root, contract.RunDir))
	if err != nil {
		return err
	}
	if err := p.image.WriteOriginals(runDir); err != nil {
		return err
	}
	for path, name := range p.links {
		if err := replaceWithLink(path, filepath.Join(runDir, name)); err != nil {
			return err
		}
	}
	return nil
}

type preparation struct {
	root  string
	image Image
	links map[string]string // path in the image -> name in contract.RunDir
}

// take marks path to become a link to name, and returns its content, if it has any.
func (p *preparation) take(path, name string) ([]byte, error) {
	p.links[path] = name
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// collect reads everything before anything changes, since stores link to each other.
func (p *preparation) collect(warn func(error)) error {
	for name, content := range map[string]*[]byte{
		passwdName: &p.image.Passwd, groupName: &p.image.Group, gitconfigName: &p.image.Gitconfig,
	} {
		var err error
		if *content, err = p.take(filepath.Join(p.root, "etc", name), name); err != nil {
			return err
		}
	}
	pems, javas, err := findStores(p.root)
	if err != nil {
		return err
	}
	var roots truststore.Set
	for _, path := range pems {
		text, err := p.take(path, bundleName)
		if err != nil {
			return err
		}
		roots.AddPEM(text)
	}
	for _, path := range javas {
		data, err := os.ReadFile(path)
		if err == nil {
			err = roots.AddJava(data)
		}
		if err != nil {
			warn(fmt.Errorf("the JDK that uses %s will not trust the gateway: %w", path, err))
			continue
		}
		p.links[path], p.image.Java = javaName, true
	}
	p.image.Roots = roots.PEM()
	return nil
}

func findStores(root string) (pems, javas []string, err error) {
	for _, path := range systemBundles {
		pems = append(pems, filepath.Join(root, path))
	}
	notImage := []string{"proc", "sys", "dev"}
	err = fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		endsWith := func(end string) bool { return strings.HasSuffix(name, end) }
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains(notImage, name):
			return fs.SkipDir
		case entry.IsDir():
		case slices.ContainsFunc(pemStores, endsWith):
			pems = append(pems, filepath.Join(root, name))
		case slices.ContainsFunc(javaStores, endsWith):
			javas = append(javas, filepath.Join(root, name))
		}
		return nil
	})
	return pems, javas, err
}

func (p *preparation) save(owner int) error {
	data, err := json.Marshal(p.image)
	if err != nil {
		return err
	}
	dir, err := realDir(filepath.Join(p.root, savedDir))
	if err != nil {
		return err
	}
	if err := writeFiles(dir, map[string][]byte{savedName: data}); err != nil {
		return err
	}
	return Give(p.root, owner)
}

// replaceWithLink makes a relative link: engines that read an image's /etc/passwd
// from outside refuse to follow an absolute one.
func replaceWithLink(path, target string) error {
	dir, err := realDir(filepath.Dir(path))
	if err != nil {
		return err
	}
	relative, err := filepath.Rel(dir, target)
	if err != nil {
		return err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.Symlink(relative, path)
}

// realDir creates the folder if need be, and returns its path without links.
func realDir(path string) (string, error) {
	if err := os.MkdirAll(path, publicDir); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}
