package agent

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/postern-sandbox/postern/agent/internal/nssdb"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
)

// writeChromiumTrust leaves out the bundle's public roots: Chromium has its own
// list of those, which is the stricter.
func writeChromiumTrust(runDir string, bundle []byte) error {
	_, added, _ := bytes.Cut(bundle, []byte(contract.AddedRootsLine))
	database, err := nssdb.Build(added)
	if err != nil {
		report(fmt.Errorf("warning: Chromium will not trust all of tls.extra_roots: %w", err))
	}
	return atomicfile.Write(filepath.Join(runDir, nssdb.FileName), database, 0o644)
}

// registerChromiumTrust must run as the workload, who controls all of home. It
// leaves alone what is mounted there, which is the host's.
func registerChromiumTrust(home string, mounts map[string]bool) error {
	list := nssdb.ModuleList(home)
	for path := list; strings.HasPrefix(path, home+"/"); path = filepath.Dir(path) {
		if mounts[path] {
			return nil
		}
	}
	return nssdb.Register(list, contract.RunDir)
}
