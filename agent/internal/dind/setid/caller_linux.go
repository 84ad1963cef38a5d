package setid

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ownDescriptor matches the path by which C libraries name an open file. In the init, it
// would name one of the init's files.
var ownDescriptor = regexp.MustCompile(`^/(?:proc/(?:thread-)?self|dev)/fd/(\d+)$`)

// caller is a copy of all that decides what a thread's call would do.
type caller struct {
	root, dir, namespace *os.File
	// path starts at dir. When it is "", the call is on dir itself.
	path         string
	uid, gid     int
	groups       []int
	capabilities uint32
	umask        int
	// These are a setxattr's.
	name  string
	value []byte
}

func inspect(tid int, c call) (*caller, error) {
	who, proc := &caller{}, fmt.Sprint("/proc/", tid)
	err := who.readStatus(proc + "/status")
	if err == nil && c.hasPath {
		who.path, err = readString(proc+"/mem", c.path)
	}
	if err == nil && c.attribute != nil {
		err = who.readAttribute(proc+"/mem", c.attribute)
	}
	if err == nil {
		who.namespace, err = os.Open(proc + "/ns/mnt")
	}
	if err != nil {
		return who, err
	}
	dir := fmt.Sprint("fd/", c.dir)
	switch own := ownDescriptor.FindStringSubmatch(who.path); {
	case c.hasPath && who.path == "" && (c.opens || c.flags&unix.AT_EMPTY_PATH == 0):
		return who, unix.ENOENT
	case own != nil && !c.opens:
		dir, who.path = "fd/"+own[1], ""
	case c.dir == unix.AT_FDCWD || strings.HasPrefix(who.path, "/"):
		dir = "cwd"
	}
	if who.root, err = os.OpenFile(proc+"/root", unix.O_PATH, 0); err != nil {
		return who, err
	}
	if who.dir, err = os.OpenFile(proc+"/"+dir, unix.O_PATH, 0); err != nil {
		return who, unix.EBADF
	}
	return who, nil
}

func (who *caller) close() { _, _, _ = who.root.Close(), who.dir.Close(), who.namespace.Close() }

func (who *caller) readStatus(name string) error {
	text, err := os.ReadFile(name)
	values := func(key string, base int) (numbers []int) {
		_, rest, _ := strings.Cut(string(text), "\n"+key+":")
		line, _, _ := strings.Cut(rest, "\n")
		for word := range strings.FieldsSeq(line) {
			number, fault := strconv.ParseInt(word, base, 64)
			numbers, err = append(numbers, int(number)), errors.Join(err, fault)
		}
		return numbers
	}
	uids, gids, capabilities, umask := values("Uid", 10), values("Gid", 10), values("CapEff", 16), values("Umask", 8)
	who.groups = values("Groups", 10)
	if err != nil || len(uids) != 4 || len(gids) != 4 || len(capabilities) != 1 || len(umask) != 1 {
		return unix.EPERM
	}
	const forFiles = 3 // after the real, effective and saved ids
	who.uid, who.gid, who.capabilities, who.umask = uids[forFiles], gids[forFiles], uint32(capabilities[0]), umask[0]
	return nil
}

func (who *caller) readAttribute(memory string, a *attribute) (err error) {
	const maxValue = 64 << 10 // the kernel's
	if a.size > maxValue {
		return unix.E2BIG
	}
	who.value = readMemory(memory, a.value, a.size)
	if uint64(len(who.value)) < a.size {
		return unix.EFAULT
	}
	who.name, err = readString(memory, a.name)
	return err
}

func readString(memory string, address uint64) (string, error) {
	text, _, ended := bytes.Cut(readMemory(memory, address, unix.PathMax), []byte{0})
	if !ended {
		return "", unix.EFAULT
	}
	return string(text), nil
}

// readMemory returns fewer bytes if the mapping ends before size.
func readMemory(memory string, address, size uint64) []byte {
	file, err := os.Open(memory)
	if err != nil {
		return nil
	}
	defer func() { _ = file.Close() }()
	data := make([]byte, size)
	n, _ := file.ReadAt(data, int64(address))
	return data[:n]
}
