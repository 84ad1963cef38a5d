// Package image builds the gateway's and the agent's images from images/Dockerfile.
//
// Each image is cached under a tag that is a hash of its inputs and is shared by
// all sandboxes. A sandbox's own names, which its Compose file uses, point at those.
package image

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	// DefaultBase is the gateway's base, and the default agent's.
	DefaultBase = "debian:bookworm-slim"
	// Dockerfile is the path of the Dockerfile in a build context.
	Dockerfile = "images/Dockerfile"
)

var (
	// agentPackages are what the default agent holds beyond the base.
	agentPackages = []string{"ca-certificates", "curl", "git"}
	// stages are the Dockerfile's. FROM would take an image of such a name for the stage.
	stages = []string{"binary", "gateway", "packages", "agent"}
)

// Spec says which images a sandbox needs.
type Spec struct {
	// Name is the sandbox's name.
	Name string
	// Sidecar names the sidecar that the rest describes,. It is "" for the agent.
	Sidecar string `json:",omitempty"`
	// Image is the agent's base, and Build a folder with a Dockerfile that makes
	// it. With neither, the agent is Postern's own.
	Image, Build string
	// Packages are installed in the agent's base.
	Packages []string
	// Steps run in it after that.
	Steps []contract.Step
	// Substitute are Debian's packages, which stand in for Image where there is no registry.
	Substitute []string `json:",omitempty"`
}

// SpecOf returns the Spec of a configuration.
func SpecOf(c *config.Config) Spec {
	return Spec{Name: c.Name, Image: c.Agent.Image, Build: c.Agent.Build, Packages: c.Agent.Packages, Steps: c.Agent.Steps}
}

// SidecarSpec returns the Spec of a sidecar. It starts under Postern's init as the agent
// does, so its image is built in the same way.
func SidecarSpec(c *config.Config, name string) Spec {
	if name == contract.DindPeer {
		spec := Spec{Name: c.Name, Sidecar: name, Image: c.Docker.Image}
		if spec.Image == "" {
			spec.Image, spec.Substitute = config.DefaultDockerImage, []string{"docker.io", "procps"}
		}
		return spec
	}
	s := c.Services[name]
	return Spec{Name: c.Name, Sidecar: name, Image: s.Image, Build: s.Build, Packages: s.Packages, Steps: s.Steps}
}

// SidecarName is the stable name of a sidecar's image. The sidecar goes in the tag, so
// that two sandboxes' names cannot collide.
func SidecarName(sandbox, sidecar string) string { return "postern-" + sandbox + "-sidecar:" + sidecar }

// builtName is the stable name of what s.Build made.
func (s Spec) builtName() string {
	if s.Sidecar == "" {
		return builtName(s.Name)
	}
	return SidecarName(s.Name, s.Sidecar+".base")
}

// key is where postern.yaml describes the image.
func (s Spec) key() string {
	switch s.Sidecar {
	case "":
		return "agent"
	case contract.DindPeer:
		return "docker"
	}
	return "services." + s.Sidecar
}

// GatewayName is the stable name of a sandbox's gateway image.
func GatewayName(sandbox string) string { return "postern-" + sandbox + "-gateway" }

// AgentName is the stable name of a sandbox's agent image.
func AgentName(sandbox string) string { return "postern-" + sandbox + "-agent" }

// builtName is the stable name of what a sandbox's agent.build made.
func builtName(sandbox string) string { return "postern-" + sandbox + "-base" }

// Start is how the agent's base image starts its program. Postern's init takes
// the entrypoint's place, so this is recorded in the agent's image.
type Start struct {
	Entrypoint []string `json:"entrypoint,omitempty"`
	Cmd        []string `json:"cmd,omitempty"`
	User       string   `json:"user,omitempty"`
	// Volumes are its VOLUMEs, which an image built on it inherits.
	Volumes []string `json:"-"`
}

// Recipe is what a Compose `build:` section needs, besides a context from
// WriteContext or a checkout.
type Recipe struct {
	Dockerfile string
	Target     string
	// Args holds only those that differ from the Dockerfile's defaults. The
	// values are plain text: Compose needs each $ doubled.
	Args map[string]string
}

// GatewayRecipe builds the gateway's image where a registry answers.
func GatewayRecipe() Recipe {
	return Recipe{Dockerfile: Dockerfile, Target: "gateway", Args: map[string]string{}}
}

// AgentRecipe builds the agent's image where a registry answers. start comes
// from Builder.Start; it is zero, and needs no engine, unless spec.NeedsStart().
func AgentRecipe(spec Spec, start Start) (Recipe, error) {
	if err := spec.validate(); err != nil {
		return Recipe{}, err
	}
	base := ""
	switch {
	case spec.Build != "":
		base = spec.builtName()
	case spec.OwnBase():
		base = spec.Image
	}
	return agentRecipe(base, spec.packages(), spec.Steps, start)
}

// agentRecipe installs packages in base; "" is the gateway's base.
func agentRecipe(base string, packages []string, steps []contract.Step, start Start) (Recipe, error) {
	if slices.Contains(stages, base) {
		base += ":latest"
	}
	args := map[string]string{}
	if !slices.Equal(packages, agentPackages) {
		args["AGENT_PACKAGES"] = strings.Join(packages, " ")
	}
	switch {
	case base != "" && len(packages) == 0:
		args["AGENT_BASE"] = base
	case base != "":
		args["PACKAGES_BASE"] = base
	}
	if len(steps) > 0 {
		args[contract.ImageStepsVar] = stepsText(steps)
	}
	if len(start.Entrypoint)+len(start.Cmd)+len(start.User) > 0 {
		text, err := json.Marshal(start)
		if err != nil {
			return Recipe{}, err
		}
		args[contract.ImageStartVar] = string(text)
	}
	return Recipe{Dockerfile: Dockerfile, Target: "agent", Args: args}, nil
}

func stepsText(steps []contract.Step) string {
	if len(steps) == 0 {
		return ""
	}
	text, _ := json.Marshal(steps) // strings always encode
	return string(text)
}

// OwnBase reports whether the agent's base is the user's choice and not DefaultBase.
func (s Spec) OwnBase() bool {
	name := strings.TrimPrefix(strings.TrimPrefix(s.Image, "docker.io/"), "library/")
	return s.Build != "" || name != "" && name != DefaultBase
}

// NeedsStart reports whether the image runs the entrypoint and command of a base of the user's.
func (s Spec) NeedsStart() bool { return s.OwnBase() && s.Sidecar != contract.DindPeer }

// packages returns all that the agent's base must hold, sorted.
func (s Spec) packages() []string {
	all := slices.Clone(s.Packages)
	if s.Image == "" && s.Build == "" {
		all = append(all, agentPackages...)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

func (s Spec) validate() error {
	for _, name := range s.Packages {
		if !config.IsPackageName(name) {
			return fmt.Errorf("%s.packages: %q is not a package's name", s.key(), name)
		}
	}
	return nil
}
