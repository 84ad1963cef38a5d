package config

// Service is a sidecar: a container that the agent reaches by its name.
type Service struct {
	Image   string            `yaml:"image"`
	Command []string          `yaml:"command"`
	Env     map[string]string `yaml:"env"`
}

func (v *validator) services() {
	for name := range v.cfg.Services {
		v.fail("services."+name, "sidecars cannot be started yet")
	}
}
