package sandbox

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/control"
	"github.com/postern-sandbox/postern/internal/host/audit"
	"github.com/postern-sandbox/postern/internal/host/engine"
	"github.com/postern-sandbox/postern/internal/host/plan"
)

// Audit checks the running sandbox. What it cannot check has failed.
func (s *Sandbox) Audit(ctx context.Context) (report audit.Report, _ error) {
	if s.cfgErr != nil {
		return nil, s.cfgErr
	}
	opts, _, err := s.options(ctx, s.cfg)
	if err != nil {
		return nil, err
	}
	found, err := s.inventory(ctx)
	if err != nil {
		return nil, err
	}
	agent, gateway := found.Container(plan.Agent), found.Container(plan.Gateway)
	if !agent.Running() || !gateway.Running() {
		return nil, s.notRunning()
	}
	opts.Plain = agent.Label(settingsLabel) == ""
	wanted, err := plan.New(s.cfg, opts)
	if err != nil {
		return nil, err
	}
	design, inside := audit.Design{Wanted: wanted, Found: found}, s.selfCheck(ctx, wanted, agent)
	searched, holders := s.searchForSecrets(ctx, found)

	const recreate = "run `postern down` and `postern up`; if you have edited the configuration, `up` is enough"
	report.Add("secrets", fmt.Sprintf("none is in the agent's environment, processes or mounts (%d searched)", searched),
		"remove it from there, and replace the key", holders...)
	report.Add("networks", "the agent's networks are internal, have no host address, and contain no other container", recreate, design.Networks()...)
	report.Add("routes", "every route out leads to the gateway", recreate, inside.Routes...)
	report.Add("capabilities", "the workload and the gateway hold none, and no container has more than its design",
		"end that process, or "+recreate, slices.Concat(design.Capabilities(), inside.Privileges, s.gatewayPrivileges(ctx, gateway))...)
	mounts := design.Mounts()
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
	report.Add("policy", "the gateway runs on the rules that are in the configuration", "run `postern reload`", s.policyFaults(ctx)...)
	report.Add("trust", "the agent's bundles verify the gateway", "leave the CA variables out of agent.env", inside.Trust...)
	docker := "the agent has no Docker API"
	if s.cfg.Docker.Enabled {
		docker = "the API refuses privilege, host paths and host namespaces"
	}
	report.Add("docker", docker, "use the docker plugin, and leave DOCKER_HOST to it", inside.Docker...)
	return report, ctx.Err()
}

func (s *Sandbox) policyFaults(ctx context.Context) []string {
	gateway := s.Control()
	defer gateway.Close()
	differ, err := rulesDiffer(ctx, gateway, s.cfg)
	if differ {
		return []string{"the gateway's rules differ from those in " + s.file}
	}
	return []string{textOf(err)}
}

func (s *Sandbox) selfCheck(ctx context.Context, wanted *plan.Sandbox, agent engine.Container) (check contract.SelfCheck) {
	output, err := s.docker.ExecOutput(ctx, agent.ID, asWorkload("self-check", wanted.Container(plan.Agent).Env[contract.AgentSpecVar])...)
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
	output, err := s.docker.ExecOutput(ctx, gateway.ID, "sh", "-c", "cat /proc/1/status; printf Forwards:; cat /proc/sys/net/ipv4/ip_forward")
	if status := contract.ParseStatus(output); err != nil {
		return []string{"the gateway could not be looked into: " + err.Error()}
	} else if status.Privileged() || status["Forwards"] != "0" {
		return []string{"the gateway holds capabilities, or forwards packets"}
	}
	return nil
}

// searchForSecrets takes what the sandbox holds to the gateway, which alone knows every value.
func (s *Sandbox) searchForSecrets(ctx context.Context, found engine.Inventory) (searched int, faults []string) {
	gateway, agent := s.Control(), found.Container(plan.Agent)
	defer gateway.Close()
	note := func(result control.Found, err error) {
		searched += result.Searched
		if err != nil {
			faults = append(faults, "the search did not finish: "+err.Error())
		}
		for _, finding := range result.Findings {
			faults = append(faults, fmt.Sprintf("%s is in %s", strings.Join(finding.Secrets, " and "), finding.Where))
		}
	}

	var settings bytes.Buffer
	archive := tar.NewWriter(&settings)
	for _, container := range found.Containers {
		if config := container.Config; container.Service() != plan.Gateway {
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
	files, err := s.docker.Exec(ctx, agent.ID, asWorkload(args...)...)
	if err != nil {
		note(control.Found{}, err)
		return searched, faults
	}
	defer func() { _ = files.Close() }()
	note(gateway.Search(ctx, files))
	return searched, faults
}
