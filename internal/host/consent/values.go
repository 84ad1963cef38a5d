package consent

import (
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

// ceiling lists a limit, which may be lowered freely. Zero is no limit.
func (l *lister) ceiling(n node) {
	if !n.CanConvert(reflect.TypeFor[float64]()) {
		l.add(n, show(n.Value)).Kind = sets
		return
	}
	g := l.add(n, "")
	g.Level, g.Text = n.Convert(reflect.TypeFor[float64]()).Float(), show(n.Value)
}

// addPath lists a path of the host by where it leads.
func (l *lister) addPath(n node, path, after string) *permission {
	target := resolve(path)
	g := l.add(n, quote(target)+after)
	if target != path {
		g.Text = fmt.Sprintf("%s (by way of %s)%s", quote(target), quote(path), after)
	}
	return g
}

func (l *lister) folder(n node) {
	l.addPath(n, n.String(), "")
	if strings.HasSuffix(n.pattern, ".build") {
		l.addContent(n, filepath.Join(n.String(), "Dockerfile"))
	}
}

func (l *lister) share(n node) {
	l.add(n, "true").Text = "the agent writes your folder directly, including files that this machine runs"
}

func (l *lister) oldEngine(n node) {
	l.add(n, "true").Text = "the Docker sidecar may be an engine that " + contract.OldEngineRisk
}

func (l *lister) mount(n node, mount config.Mount) {
	n.class = additive
	g := l.addPath(n, mount.Source, " at "+quote(mount.Target))
	if mount.ReadOnly {
		g.Text += ", read-only"
	} else {
		g.Text, g.Level = g.Text+", writable", 1
	}
	if l.coversPartOfAMount(mount.Target) {
		g.Kind = sets
	}
	if mount.Unsafe {
		l.addPath(n, mount.Source, " is marked unsafe, which lifts Postern's refusal to mount it")
	}
}

func (l *lister) volume(n node) {
	if g := l.add(n, quote(n.String())); l.coversPartOfAMount(n.String()) {
		g.Kind = sets
	}
}

// coversPartOfAMount reports whether unmounting target would uncover files of the host.
func (l *lister) coversPartOfAMount(target string) bool {
	return l.cfg.Agent.Share && strings.HasPrefix(target, contract.Workspace+"/") ||
		slices.ContainsFunc(l.cfg.Agent.Mounts, func(other config.Mount) bool { return strings.HasPrefix(target, other.Target+"/") })
}

func (l *lister) source(n node, source config.Source) {
	n.class = setting
	switch {
	case len(source.Command) > 0:
		g := l.add(n, show(reflect.ValueOf(source.Command)))
		g.Text, g.freeText = "runs "+g.Text+" on this machine", true
		for _, path := range namedFiles(l.cfg.Dir, source.Command) {
			l.addContent(n, path)
		}
	case source.File != "" && l.writable.contains(source.File):
		g := l.addPath(n, source.File, "")
		g.Text = "the file " + g.Text
	case source.File != "":
		l.add(n, quote(source.File)).Text = "the file " + quote(source.File)
	case source.Env != "":
		l.add(n, "$"+source.Env).Text = "the variable " + quote(source.Env)
	case n.pattern == "secrets.*.from" && !l.cfg.Secrets[secretName(n)].Minted():
		l.source(n, config.Source{Env: secretName(n)})
	}
}

func secretName(n node) string { return strings.TrimPrefix(n.owner, "secrets.") }

// exclusive has no owner, so removing its secret asks too: the hosts may stay allowed,
// and would then accept other credentials.
func (l *lister) exclusive(n node) {
	secret := l.cfg.Secrets[secretName(n)]
	places := show(reflect.ValueOf(gatewayconf.Binding{Headers: secret.Headers, Query: secret.Query, Path: secret.Path, Form: secret.Form, FormPath: secret.FormPath}))
	for _, host := range secret.Hosts {
		l.add(n, "no other credential goes to "+quote(host)+" in "+places).Owner = ""
	}
}

// roots lists a file in a writable folder by its certificates, and any other by its path.
func (l *lister) roots(n node) {
	files, err := l.cfg.Roots()
	if err != nil && l.err == nil {
		l.err = err
	}
	for i, certificates := range files {
		path := l.cfg.TLS.ExtraRoots[i]
		if !l.writable.contains(path) {
			l.add(n, quote(path))
			continue
		}
		for _, certificate := range certificates {
			g := l.add(n, string(certificate.Raw))
			g.fromFile = true
			g.Text = fmt.Sprintf("%s in %s, SHA-256 %.16s", quote(certificate.Subject.String()), quote(path), g.Digest)
		}
	}
}

// writableFolders are the folders whose content can come from the agent, or once could:
// the workspace and writable mounts. Their paths contain no symbolic link.
type writableFolders []string

// contains reports whether path, or a folder on the way to it, leads into one of the folders.
func (w writableFolders) contains(path string) bool {
	target := resolve(path) + "/"
	if slices.ContainsFunc(w, func(folder string) bool { return strings.HasPrefix(target, strings.TrimSuffix(folder, "/")+"/") }) {
		return true
	}
	parent := filepath.Dir(path)
	return parent != path && w.contains(parent)
}

// resolve follows symbolic links in as much of path as exists.
func resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}
