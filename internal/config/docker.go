package config

import "github.com/distribution/reference"

// DefaultDockerImage is the engine of the Docker sidecar.
const DefaultDockerImage = "docker:29.10.1-dind"

// Docker describes the private engine that the agent uses through the gateway.
type Docker struct {
	Enabled bool `yaml:"enabled"`
	// Image holds dockerd and the docker command. "" is DefaultDockerImage, or
	// Debian's engine where there is no registry.
	Image string `yaml:"image"`
	// Limits bound the engine and all its containers together.
	Limits Resources `yaml:"limits"`
	// Secrets are patterns for those of the agent's that the engine and its containers may use.
	Secrets []string `yaml:"secrets"`
	// AllowOldEngine starts an engine with known flaws without a question.
	AllowOldEngine bool `yaml:"allow_old_engine"`
}

func (v *validator) docker(docker Docker) {
	if _, err := reference.ParseAnyReference(docker.Image); err != nil && v.has("docker.image") {
		v.fail("docker.image", "%q is not an image such as %s", docker.Image, DefaultDockerImage)
	}
	v.resources("docker.limits", docker.Limits)
	if v.has("docker") && !v.has("docker.enabled") {
		v.fail("docker", "has no effect by itself: add `docker: true` under `plugins`")
	}
}
