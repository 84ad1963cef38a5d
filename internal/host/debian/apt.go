package debian

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

const (
	suite   = "bookworm"
	keyring = "/usr/share/keyrings/debian-archive-keyring.gpg"
)

// overrides follows the host's apt.conf, whose proxies and credentials apply.
// It drops the hooks, which act on the host, and the host's choice of packages.
const overrides = `#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Install::Pre-Invoke;
#clear APT::Install::Post-Invoke-Success;
#clear AptCli::Hooks;
#clear DPkg::Pre-Invoke;
#clear DPkg::Post-Invoke;
#clear DPkg::Pre-Install-Pkgs;
#clear APT::Default-Release;
#clear APT::Architectures;
APT::Install-Recommends "false";
APT::Install-Suggests "false";
APT::Cmd::Pattern-Only "true";
APT::Get::AllowUnauthenticated "false";
Acquire::AllowInsecureRepositories "false";
Acquire::GzipIndexes "false";
Acquire::Retries "2";
`

// apt runs the host's apt-get on state of its own, and so needs no root.
type apt struct {
	dir  string
	arch string
	// updateLog says which sources did not answer.
	updateLog string
}

// openApt fetches the lists of packages for a Debian architecture.
func openApt(ctx context.Context, arch string) (_ *apt, err error) {
	for _, tool := range []string{"apt-get", "dpkg-deb", keyring} {
		if _, err := exec.LookPath(tool); err != nil && !exists(tool) {
			return nil, fmt.Errorf("this host lacks %s: it needs Debian's packages apt, dpkg and debian-archive-keyring", tool)
		}
	}
	targets, err := engine.Run(ctx, exec.CommandContext(ctx, "apt-get", "indextargets", "--no-release-info",
		"--format", "$(REPO_URI) $(RELEASE) $(COMPONENT)", "Created-By: Packages"))
	if err != nil {
		return nil, fmt.Errorf("read the host's apt sources: %w", err)
	}
	// Only the user may read the folder, as a mirror's address can hold a password.
	dir, err := os.MkdirTemp("", "postern-apt-")
	if err != nil {
		return nil, err
	}
	a := &apt{dir: dir, arch: arch}
	if err := a.update(ctx, sourcesFor(targets)); err != nil {
		a.close()
		return nil, err
	}
	return a, nil
}

func exists(name string) bool {
	_, err := os.Stat(name)
	return filepath.IsAbs(name) && err == nil
}

func (a *apt) close() { _ = os.RemoveAll(a.dir) }

func (a *apt) path(name string) string { return filepath.Join(a.dir, name) }

// update tolerates a source that fails, which may never have been Debian's. If
// it mattered, download fails and says so.
func (a *apt) update(ctx context.Context, sources string) error {
	err := errors.Join(
		os.MkdirAll(a.path("lists/partial"), 0o755),
		os.Mkdir(a.path("empty"), 0o755),
		os.WriteFile(a.path("apt.conf"), []byte(overrides), 0o600),
		os.WriteFile(a.path("debian.sources"), []byte(sources), 0o600),
		os.WriteFile(a.path("status"), nil, 0o600),
	)
	if err != nil {
		return err
	}
	if err := engine.RunLogged(ctx, a.command(ctx, "update", "--error-on=any")); err != nil {
		a.updateLog = "\nBefore that, not every mirror answered: " + err.Error()
	}
	return ctx.Err()
}

// download fetches the files that add packages to a system whose dpkg status is
// given, and returns the folder that holds them and nothing else.
func (a *apt) download(ctx context.Context, status string, packages []string) (string, error) {
	dir, err := os.MkdirTemp(a.dir, "debs-")
	if err != nil {
		return "", err
	}
	if err := os.WriteFile(a.path("status"), []byte(status), 0o600); err != nil {
		return "", err
	}
	args := []string{"-o", "Dir::Cache::Archives=" + dir, "install", "--download-only", "--yes", "--no-remove", "--no-upgrade", "--"}
	if err := engine.RunLogged(ctx, a.command(ctx, append(args, packages...)...)); err != nil {
		return "", fmt.Errorf("download Debian packages: %w%s", err, a.updateLog)
	}
	return dir, errors.Join(os.RemoveAll(filepath.Join(dir, "partial")), os.RemoveAll(filepath.Join(dir, "lock")))
}

func (a *apt) command(ctx context.Context, args ...string) *exec.Cmd {
	all := []string{"--quiet", "--config-file", a.path("apt.conf")}
	for _, option := range []string{
		"APT::Architecture=" + a.arch,
		"APT::Architectures=" + a.arch,
		"Dir::State=" + a.dir,
		"Dir::State::Lists=" + a.path("lists"),
		"Dir::State::status=" + a.path("status"),
		"Dir::State::extended_states=" + a.path("extended_states"),
		"Dir::Cache=" + a.dir,
		"Dir::Cache::pkgcache=",
		"Dir::Cache::srcpkgcache=" + a.path("srcpkgcache.bin"),
		"Dir::Log=" + a.dir,
		"Dir::Etc::SourceList=" + a.path("debian.sources"),
		"Dir::Etc::SourceParts=" + a.path("empty"),
		"Dir::Etc::Preferences=" + os.DevNull,
		"Dir::Etc::PreferencesParts=" + a.path("empty"),
	} {
		all = append(all, "-o", option)
	}
	return exec.CommandContext(ctx, "apt-get", append(all, args...)...)
}

var debianSuite = regexp.MustCompile(`^(?:bullseye|bookworm|trixie|forky|duke|sid|(?:old|un)?stable|testing)(-updates|-security)?$`)

// sourcesFor turns the host's sources, as lines of "URI SUITE COMPONENT", into
// sources of bookworm on the same mirrors. Only Debian's keys are trusted, which
// shuts out a vendor's repository that borrows the name of a suite.
func sourcesFor(targets string) string {
	var stanzas []string
	for line := range strings.Lines(targets) {
		fields := strings.Fields(line)
		if len(fields) != 3 || fields[2] != "main" {
			continue
		}
		if match := debianSuite.FindStringSubmatch(fields[1]); match != nil {
			stanzas = append(stanzas, stanza(fields[0], suite+match[1]))
		}
	}
	if len(stanzas) == 0 {
		stanzas = []string{
			stanza("http://deb.debian.org/debian", suite),
			stanza("http://deb.debian.org/debian-security", suite+"-security"),
		}
	}
	slices.Sort(stanzas)
	return strings.Join(slices.Compact(stanzas), "\n")
}

func stanza(uri, suite string) string {
	return fmt.Sprintf("Types: deb\nURIs: %s\nSuites: %s\nComponents: main\nTargets: Packages\nSigned-By: %s\n", uri, suite, keyring)
}
