package render

import (
	"encoding/json"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

var gatewayLimits = config.Resources{Memory: 512 << 20, PIDs: 512}

// chunkSize keeps a variable well under the 128 KiB that Linux allows it.
const chunkSize = 32 << 10

func (p *Project) addGateway(cfg *config.Config, opts Options) error {
	spec, err := json.Marshal(contract.GatewaySpec{Links: links(cfg), Ports: agentPorts(cfg)})
	if err != nil {
		return fmt.Errorf("encoding the gateway's settings: %w", err)
	}

	service := newService(Gateway, opts.GatewayImage, contract.GatewayGrants(), gatewayLimits)
	service.Labels = labels(cfg, opts)
	service.Entrypoint = types.ShellCommand{contract.ImageBinary, "gateway", "run"}
	service.HealthCheck = healthCheck(contract.ImageBinary, "gateway", "health")
	service.Environment[contract.GatewaySpecVar] = new(string(spec))
	service.ReadOnly = true
	service.Volumes = []types.ServiceVolumeConfig{
		volume(StateVolume, contract.StateDir),
		volume(sharedVolume, contract.SharedDir),
	}
	service.Networks = attachments(cfg, Gateway)
	service.ExtraHosts = types.HostsList{"host.docker.internal": {"host-gateway"}}
	service.Ports = publishedPorts(cfg)
	if opts.Plain {
		if err := p.configureByEnvironment(&service, cfg); err != nil {
			return err
		}
	}
	p.Services[Gateway] = service
	return nil
}

// configureByEnvironment gives the gateway what `gateway load` would.
func (p *Project) configureByEnvironment(service *types.ServiceConfig, cfg *config.Config) error {
	gateway, err := cfg.Gateway()
	if err != nil {
		return err
	}
	text, err := json.Marshal(gateway)
	if err != nil {
		return fmt.Errorf("encoding the gateway's configuration: %w", err)
	}
	for i, chunk := range chunks(string(text), chunkSize) {
		service.Environment[contract.ConfigVarPrefix+strconv.Itoa(i)] = &chunk
	}
	for _, name := range cfg.ValueNames() {
		p.importVar(service, contract.SecretVarPrefix+name, name)
	}
	return nil
}

// chunks cuts valid UTF-8 between characters into pieces of at most size bytes.
func chunks(text string, size int) []string {
	var pieces []string
	for len(text) > size {
		cut := size
		for !utf8.RuneStart(text[cut]) {
			cut--
		}
		pieces, text = append(pieces, text[:cut]), text[cut:]
	}
	return append(pieces, text)
}
