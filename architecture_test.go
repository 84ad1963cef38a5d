package main

import (
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/e2e/need"
)

// goPackage is a package of this module. The paths of the module's own packages are relative to its root.
type goPackage struct {
	path string
	// imports are what it imports itself, and reaches are those and all that they import.
	imports, reaches []string
}

func listPackages(t *testing.T) (packages []goPackage) {
	t.Helper()
	need.Source(t)
	list := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f",
		`{{if and .Module .Module.Main}}{{.ImportPath}};{{join .Imports " "}};{{join .Deps " "}}{{end}}`, "./...")
	list.Env = append(list.Environ(), "GOOS=linux")
	output, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	relative := strings.NewReplacer("github.com/postern-sandbox/postern/", "", "github.com/postern-sandbox/postern", ".")
	for line := range strings.Lines(relative.Replace(string(output))) {
		parts := strings.Split(line, ";")
		packages = append(packages, goPackage{parts[0], strings.Fields(parts[1]), strings.Fields(parts[2])})
	}
	return packages
}

// importRules forbid imports. Each pattern matches a package and all that are below it.
var importRules = []struct {
	from, except, to string
	// direct limits the rule to a package's own imports.
	direct bool
	reason string
}{
	{from: "agent", to: "gateway", reason: "the agent's side is untrusted, and shares only the contract with the gateway"},
	{from: "gateway", to: "agent", reason: "the gateway must rely on nothing that runs beside the agent"},
	{from: "images/postern|agent|gateway", to: "internal/host|github.com/(compose-spec|spf13/cobra|moby/moby/client)",
		reason: "what runs in containers is built without the host's code, so that a change there rebuilds no image"},
	{from: "internal", except: "internal/(host|e2e)", to: "internal/host", reason: "both sides use these packages"},
	{from: "agent", to: "internal/(policy|secret|control)", reason: "the agent's side decides nothing, holds no secret and cannot operate the gateway"},
	{from: "gateway", to: "internal/host/secretsource", reason: "the gateway is sent values, and must never run a `from: {command}`"},
	{from: "agent|gateway", to: "internal/(config|plugin|yamlfile)|plugins|go.yaml.in",
		reason: "containers are sent finished JSON, so a new key of postern.yaml changes nothing that they read or store"},
	{from: ".*", except: "internal/host/(engine|compose|sandbox|image|debian|demo)", to: "github.com/moby/moby/client", direct: true,
		reason: "only these packages talk to the engine, so that another back end has few to replace"},
	{from: ".*", except: "internal/host/compose", to: "github.com/compose-spec", direct: true, reason: "Compose is only one encoding of a plan"},
	{from: "internal/host/(plan|consent|workcopy)", to: "internal/host/(engine|compose|sandbox)|github.com/moby/moby/client",
		reason: "consent, the safety checks and the private copy must work the same on any engine"},
	{from: `\.|images/postern`, to: "internal/e2e|.*/enginetest|testing", reason: "test helpers are not shipped"},
}

func TestImports(t *testing.T) {
	tree := func(pattern string) func(string) bool {
		return regexp.MustCompile("^(" + pattern + ")(/|$)").MatchString
	}
	packages := listPackages(t)
	for _, rule := range importRules {
		from, except, to := tree(rule.from), tree(rule.except), tree(rule.to)
		checked := 0
		for _, p := range packages {
			if !from(p.path) || except(p.path) {
				continue
			}
			checked++
			used := p.reaches
			if rule.direct {
				used = p.imports
			}
			if i := slices.IndexFunc(used, to); i >= 0 {
				t.Errorf("%s must not depend on %s: %s", p.path, used[i], rule.reason)
			}
		}
		if checked == 0 {
			t.Errorf("no package matches %s", rule.from)
		}
	}
}

func TestTheArchitectureNamesEveryPackage(t *testing.T) {
	_, page, _ := strings.Cut(readText(t, "docs/architecture.md"), "\n## Source\n")
	var named, existing []string
	var folder string
	// A heading gives a folder, and the first cell of each row under it gives packages in that folder.
	for _, match := range regexp.MustCompile("(?m)^### (\\S+/)?.*|^\\| (`.*?`) \\|").FindAllStringSubmatch(page, -1) {
		if match[2] == "" {
			folder = match[1]
			continue
		}
		for name := range strings.SplitSeq(match[2], ", ") {
			named = append(named, path.Join(folder, strings.Trim(name, "`")))
		}
	}
	for _, p := range listPackages(t) {
		existing = append(existing, p.path)
	}
	if diff := cmp.Diff(slices.Sorted(slices.Values(existing)), slices.Sorted(slices.Values(named))); diff != "" {
		t.Errorf("update the tables under Source in docs/architecture.md (-missing +outdated):\n%s", diff)
	}
}
