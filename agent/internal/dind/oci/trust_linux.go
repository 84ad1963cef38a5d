package oci

import (
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/postern-sandbox/postern/agent/internal/truststore"
	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	// trustSource is mounted at trustDir. That is in a tmpfs, so the mount point
	// enters no layer. To cover the image's own bundle would break update-ca-certificates.
	trustSource = contract.RunDir + "/trust"
	trustDir    = "/dev/.postern"

	bundle    = trustDir + "/ca-bundle.pem"
	javaStore = trustDir + "/cacerts"
	aptConfig = trustDir + "/apt.conf"
	wgetrc    = trustDir + "/wgetrc"
)

// WriteTrust writes what containers find in trustDir.
func WriteTrust(roots []byte) error {
	var set truststore.Set
	set.AddPEM(roots)
	java, err := set.Java()
	if err == nil {
		err = os.MkdirAll(trustSource, 0o755)
	}
	for name, content := range map[string][]byte{
		bundle: set.PEM(), javaStore: java,
		aptConfig: []byte(`Acquire::https::CaInfo "` + bundle + "\";\n"),
		wgetrc:    []byte("ca_certificate = " + bundle + "\n"),
	} {
		if err == nil {
			err = atomicfile.Write(path.Join(trustSource, path.Base(name)), content, 0o644)
		}
	}
	return err
}

// trust sets the variables that lead to trustDir. A variable that the container sets itself
// is kept, unless it names the image's bundle, which lacks the gateway's CA.
func trust(process *specs.Process) {
	find := func(name string) int {
		return slices.IndexFunc(process.Env, func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
	}
	env := contract.TrustEnv(bundle)
	env["APT_CONFIG"], env["SYSTEM_WGETRC"] = aptConfig, wgetrc
	env["JAVA_TOOL_OPTIONS"] = "-Djavax.net.ssl.trustStore=" + javaStore
	for _, name := range slices.Sorted(maps.Keys(env)) {
		entry := name + "=" + env[name]
		switch i := find(name); {
		case i < 0:
			process.Env = append(process.Env, entry)
		case process.Env[i] == name+"="+contract.SystemBundle:
			process.Env[i] = entry
		case name == "JAVA_TOOL_OPTIONS": // the last of an option counts
			process.Env[i] = entry + " " + strings.TrimPrefix(process.Env[i], name+"=")
		}
	}
}
