package nssdb

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
)

// maxModuleList is far above any real list, which has a few hundred bytes a module.
const maxModuleList = 1 << 20

// ModuleList returns the file in which the database that Chromium uses under
// home lists its modules. Every version prefers the older place, if it exists.
func ModuleList(home string) string {
	dir, newer := filepath.Join(home, ".pki/nssdb"), filepath.Join(home, ".local/share/pki/nssdb")
	if !exists(dir) && exists(newer) {
		dir = newer
	}
	return filepath.Join(dir, "pkcs11.txt")
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// Register adds the database in dir to a module list, unless it is there. The
// list need not exist. The caller must have no more rights than the list's owner.
func Register(list, dir string) error {
	if err := os.MkdirAll(filepath.Dir(list), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(list, os.O_RDWR|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > maxModuleList {
		return fmt.Errorf("%s is not a list of NSS modules: remove it", list)
	}
	old, err := io.ReadAll(io.LimitReader(file, maxModuleList))
	location := "configdir='sql:" + dir + "'"
	if err != nil || bytes.Contains(old, []byte(location)) {
		return err
	}
	// An empty line ends each module.
	separator := ""
	if len(old) > 0 && !bytes.HasSuffix(old, []byte("\n\n")) {
		separator = "\n\n"
	}
	_, err = fmt.Fprintf(file, "%slibrary=libsoftokn3.so\nname=Postern\nparameters=%s flags=readOnly,noKeyDB tokenDescription='Postern'\n\n", separator, location)
	return err
}
