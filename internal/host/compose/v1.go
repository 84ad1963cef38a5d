package compose

// This file holds the work-arounds for docker-compose 1.29, which Debian 12 still ships.
// The file's types also leave out what it rejects: the project's name, `required` in
// depends_on, and the long syntax of ports and extra_hosts.

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// ProjectLine is the line of .env that names a plain project, as its Compose file cannot.
func ProjectLine(id plan.ID) string { return "COMPOSE_PROJECT_NAME=" + id.ComposeProject() }

// createOnly are the arguments that create what is missing. Version 1.29 cannot
// recreate a container on current engines, so the caller removes what is outdated.
var createOnly = []string{"up", "--no-start", "--no-build", "--no-recreate"}

// unambiguous matches text that needs no more quoting than the encoder gives it.
// Version 1.29 reads YAML 1.1, which has meanings for other texts, such as "=".
var unambiguous = regexp.MustCompile(`^[A-Za-z/][\w./:,=@-]*$`)

// strictBind returns the options with which the engine does not create a bind's missing source.
// Version 1.29 never has it created, and rejects the option.
func strictBind(ctx context.Context, program *engine.Compose) (*bindOptions, error) {
	version, err := program.Version(ctx)
	if err != nil || strings.HasPrefix(version, "1.") {
		return nil, err
	}
	return &bindOptions{CreateHostPath: false}, nil
}

// attachNetworks puts new containers on the networks that they lack, and reports whether there
// were any. Version 1.29 creates a container on one network, and adds the others only if it starts it.
func attachNetworks(ctx context.Context, docker *engine.Engine, s *plan.Sandbox, found engine.Inventory) (changed bool, _ error) {
	for _, wanted := range s.Containers {
		container := found.Container(wanted.Name)
		if container.Status() != "created" {
			continue
		}
		for _, attachment := range wanted.Networks {
			name := s.NetworkName(s.Network(attachment.Network))
			if container.NetworkSettings.Networks[name] != nil {
				continue
			}
			endpoint := &network.EndpointSettings{Aliases: strings.Fields(wanted.Name + " " + attachment.Alias)}
			if _, err := docker.API.NetworkConnect(ctx, name, client.NetworkConnectOptions{Container: container.ID, EndpointConfig: endpoint}); err != nil {
				return false, fmt.Errorf("connecting the %s to %s: %w", wanted.Name, name, err)
			}
			changed = true
		}
	}
	return changed, nil
}
