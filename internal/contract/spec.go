package contract

import (
	"encoding/json"
	"errors"
	"fmt"
)

// ParseGatewaySpec reads the value of GatewaySpecVar.
func ParseGatewaySpec(text string) (GatewaySpec, error) {
	var spec GatewaySpec
	if err := json.Unmarshal([]byte(text), &spec); err != nil {
		return GatewaySpec{}, specError(GatewaySpecVar, err)
	}
	if len(spec.Links) == 0 {
		return GatewaySpec{}, specError(GatewaySpecVar, errors.New("it has no link"))
	}
	taken := map[uint8]bool{}
	for _, l := range spec.Links {
		if err := l.validate(); err != nil {
			return GatewaySpec{}, specError(GatewaySpecVar, err)
		}
		if taken[l.Index] {
			return GatewaySpec{}, specError(GatewaySpecVar, fmt.Errorf("two links have the index %d", l.Index))
		}
		taken[l.Index] = true
	}
	return spec, nil
}

// ParseAgentSpec reads the value of AgentSpecVar.
func ParseAgentSpec(text string) (AgentSpec, error) {
	var spec AgentSpec
	if err := json.Unmarshal([]byte(text), &spec); err != nil {
		return AgentSpec{}, specError(AgentSpecVar, err)
	}
	if err := spec.Link.validate(); err != nil {
		return AgentSpec{}, specError(AgentSpecVar, err)
	}
	// To the kernel, -1 means "stay root".
	const noID = 1<<32 - 1
	if u := spec.User; u != nil && (min(u.UID, u.GID) < 0 || int64(max(u.UID, u.GID)) >= noID) {
		return AgentSpec{}, specError(AgentSpecVar, fmt.Errorf("%d:%d is not a user", u.UID, u.GID))
	}
	return spec, nil
}

func (l Link) validate() error {
	if l.Peer == "" || l.Index >= 128 || !l.Block.Addr().Is4() || l.Block.Bits() != 16 {
		return fmt.Errorf("the link %+v needs a peer, an index below 128 and an IPv4 /16", l)
	}
	return nil
}

func specError(name string, err error) error {
	return fmt.Errorf("$%s is missing or wrong (%w): start this container from a project that `postern render` wrote", name, err)
}
