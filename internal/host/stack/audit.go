package stack

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/audit"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/render"
)

// Audit checks the running sandbox. What it cannot check has failed.
func (s *Sandbox) Audit(ctx context.Context) (report audit.Report, _ error) {
	opts, err := s.managedOptions(ctx)
	if err != nil {
		return nil, err
	}
	found, err := s.inventory(ctx)
	if err != nil {
		return nil, err
	}
	agent, gateway := found.Container(render.Agent), found.Container(render.Gateway)
	if !agent.Running() || !gateway.Running() {
		return nil, ErrNotRunning
	}
	wanted, err := newPlan(s.cfg, opts)
	if err != nil {
		return nil, err
	}
	design, inside := audit.Design{Wanted: &wanted.Project.Project, Found: found}, s.selfCheck(ctx, wanted, agent)
	searched, holders := s.searchForSecrets(ctx, found)

	const recreate = "run `postern down` and `postern up`; if you have edited the configuration, `up` is enough"
	report.Add("secrets", fmt.Sprintf("none is in the agent's environment, processes or mounts (%d searched)", searched),
		"remove it from there or add it to agent.hide, and replace the key", holders...)
	report.Add("networks", "the agent's are internal, closed to the host, and hold no stranger", recreate, design.Networks()...)
	report.Add("routes", "every route out leads to the gateway", recreate, inside.Routes...)
	report.Add("capabilities", "the workload and the gateway hold none, and no container has more than its design",
		"end that process, or "+recreate, slices.Concat(design.Capabilities(), inside.Privileges, s.gatewayPrivileges(ctx, gateway))...)
	mounts := design.Mounts()
	if why := s.unguarded(ctx, wanted, agent); why != "" {
		mounts = append(mounts, "`up` would replace the agent, "+why)
	}
	for _, override := range wanted.Overrides {
		if override.Risk != "" {
			mounts = append(mounts, override.Text)
		}
		if override.OpensEngine() {
			inside.Docker = append(inside.Docker, override.Text)
		}
	}
	report.Add("mounts", "each is as configured, and only the gateway has its state and its control socket",
		"remove a mount that is unsafe, or "+recreate, mounts...)
	report.Add("trust", "the agent's bundles verify the gateway", "leave the CA variables out of agent.env", inside.Trust...)
	docker := "the agent has no Docker API"
	if s.cfg.Docker.Enabled {
		docker = "the API refuses privilege, host paths and host namespaces"
	}
	report.Add("docker", docker, "use the docker plugin, and leave DOCKER_HOST to it", inside.Docker...)
	return report, ctx.Err()
}

// asWorkload returns docker's arguments for a verb of the init's binary, as the workload's user.
func asWorkload(agent engine.Container, args ...string) []string {
	return append([]string{"exec", agent.ID, contract.SharedBinary, "enter", "--", contract.SharedBinary}, args...)
}

func (s *Sandbox) selfCheck(ctx context.Context, wanted plan, agent engine.Container) (check contract.SelfCheck) {
	output, err := s.docker.Output(ctx, asWorkload(agent, "self-check", *wanted.Services[render.Agent].Environment[contract.AgentSpecVar])...)
	if err == nil {
		err = json.Unmarshal([]byte(output), &check)
	}
	if err != nil {
		fault := []string{"the agent's container could not be looked into: " + err.Error()}
		return contract.SelfCheck{Routes: fault, Privileges: fault, Trust: fault, Docker: fault}
	}
	return check
}

func (s *Sandbox) gatewayPrivileges(ctx context.Context, gateway engine.Container) []string {
	output, err := s.docker.Output(ctx, "exec", gateway.ID, "sh", "-c", "cat /proc/1/status; printf Forwards:; cat /proc/sys/net/ipv4/ip_forward")
	if status := contract.ParseStatus(output); err != nil {
		return []string{"the gateway could not be looked into: " + err.Error()}
	} else if status.Privileged() || status["Forwards"] != "0" {
		return []string{"the gateway holds capabilities, or forwards packets"}
	}
	return nil
}

// searchForSecrets takes what the sandbox holds to the gateway, which alone knows every value.
func (s *Sandbox) searchForSecrets(ctx context.Context, found engine.Inventory) (searched int, faults []string) {
	gateway, agent := s.Control(), found.Container(render.Agent)
	defer gateway.Close()
	note := func(result control.Found, err error) {
		if searched += result.Searched; err != nil {
			faults = append(faults, "the search did not finish: "+err.Error())
		}
		for _, finding := range result.Findings {
			faults = append(faults, fmt.Sprintf("%s is in %s", strings.Join(finding.Secrets, " and "), finding.Where))
		}
	}

	var settings bytes.Buffer
	archive := tar.NewWriter(&settings)
	for _, container := range found.Containers {
		if config := container.Config; container.Service() != render.Gateway {
			text := strings.Join(slices.Concat(config.Env, config.Entrypoint, config.Cmd), "\n")
			_ = archive.WriteHeader(&tar.Header{Name: "the environment of the " + container.Service(), Size: int64(len(text))}) // into memory
			_, _ = io.WriteString(archive, text)
		}
	}
	_ = archive.Close()
	note(gateway.Search(ctx, &settings))

	args := []string{"expose", "/tmp", "/run", "/dev/shm"}
	for _, mount := range agent.Mounts {
		args = append(args, mount.Destination)
	}
	files, into := io.Pipe()
	defer func() { _ = files.Close() }()
	go func() {
		var stderr strings.Builder
		cmd := s.docker.Command(ctx, asWorkload(agent, args...)...)
		cmd.Stdout, cmd.Stderr = into, &stderr
		err := cmd.Run()
		if err != nil {
			err = errors.Join(err, errors.New(stderr.String()))
		}
		into.CloseWithError(err)
	}()
	note(gateway.Search(ctx, files))
	return searched, faults
}
