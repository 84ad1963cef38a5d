// Package sandboxtest stands in for a Docker engine and its Compose, so that a sandbox's life
// can be tested in milliseconds. No container runs: the gateway's control socket and the agent's
// verbs are answered here. It has every image, and no helper containers, so use agent.share.
package sandboxtest

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/image"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/api/types/system"
	"github.com/moby/moby/api/types/volume"
	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/host/engine"
)

// Engine is the stand-in. Change its fields only while no command runs.
type Engine struct {
	Containers []*Container
	Networks   []network.Inspect
	Volumes    []volume.Volume
	Info       system.Info
	// LacksImage, if set, reports whether the engine lacks an image.
	LacksImage func(name string) bool
	// Before, if set, is called before each request, as "POST /networks/create", and may run other commands.
	Before func(route string)
	// Fails, if set, reports whether the engine fails a request.
	Fails func(route string) bool
	// Created, if set, may change each new container.
	Created func(*Container)

	t testing.TB
	// orders is the file to which the stand-in for Compose adds a line each time that it is run.
	orders string
	mu     sync.Mutex // held during a request, but not while an exec's stream is open
	filled int        // the lines of orders that have been carried out
	execs  map[string]*exec
}

// Container is a container of the stand-in.
type Container struct {
	container.InspectResponse
	// Ports are as the Compose file spells them.
	Ports []string
	// Setup and Paused are what a gateway has been told.
	Setup  *contract.Setup
	Paused bool
	// Agent is what an agent's `state` verb prints, and NotReady, if set, is why its `ready` fails.
	Agent    contract.AgentState
	NotReady string
}

// Start serves a new Engine until the test ends, and points DOCKER_HOST and Compose's variable at it.
func Start(t *testing.T) *Engine {
	dir := t.TempDir()
	e := &Engine{t: t, orders: filepath.Join(dir, "orders"), execs: map[string]*exec{}, Info: system.Info{NCPU: 2, MemoryLimit: true, PidsLimit: true}}
	for name, script := range map[string]string{"docker": "exit 1", "compose": fmt.Sprintf(`echo "$2 $4" >> '%s'`, e.orders)} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+script+"\n"), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	server := httptest.NewServer(http.HandlerFunc(e.serve))
	t.Cleanup(server.Close)
	t.Setenv("DOCKER_HOST", "tcp://"+server.Listener.Addr().String())
	t.Setenv("DOCKER_TLS_VERIFY", "")
	t.Setenv("PATH", dir+string(os.PathListSeparator)+os.Getenv("PATH"))
	t.Setenv(engine.ComposeVar, filepath.Join(dir, "compose"))
	return e
}

// Container returns that of a service of the sandbox with this name, or nil.
func (e *Engine) Container(sandbox, service string) *Container {
	for _, c := range e.Containers {
		if c.Name == "/postern-"+sandbox+"-"+service {
			return c
		}
	}
	return nil
}

func (e *Engine) serve(w http.ResponseWriter, r *http.Request) {
	path := strings.TrimPrefix(r.URL.Path, "/v1.41")
	if e.Before != nil {
		e.Before(r.Method + " " + path)
	}
	if e.Fails != nil && e.Fails(r.Method+" "+path) {
		http.Error(w, "the engine has failed", http.StatusInternalServerError)
		return
	}
	parts := append(strings.Split(path[1:], "/"), "", "")
	kind, id, action := parts[0], parts[1], parts[2]
	if kind == "exec" && action == "start" {
		e.attach(w, r, id)
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.fillOrders()
	status, answer := http.StatusNotFound, any(nil)
	switch kind {
	case "_ping":
		w.Header().Set("Api-Version", "1.41")
		status = http.StatusOK
	case "info":
		status, answer = http.StatusOK, e.Info
	case "images":
		status, answer = http.StatusOK, image.InspectResponse{ID: "sha256:any"}
		if id == "json" {
			answer = []image.Summary{}
		} else if e.LacksImage != nil && e.LacksImage(id) {
			status = http.StatusNotFound
		}
	case "exec":
		status, answer = http.StatusOK, container.ExecInspectResponse{ExitCode: &e.execs[id].status}
	case "containers":
		status, answer = e.containers(r, id, action)
	case "networks":
		status, answer = e.networks(r, id)
	case "volumes":
		status, answer = e.volumes(r, id)
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer)
}

// selects reports whether the request's filter admits an object with these labels.
func selects(r *http.Request, labels map[string]string) bool {
	var filters struct{ Label map[string]bool }
	_ = json.Unmarshal([]byte(r.FormValue("filters")), &filters) // there may be none
	for wanted := range filters.Label {
		name, value, hasValue := strings.Cut(wanted, "=")
		if got, ok := labels[name]; !ok || hasValue && got != value {
			return false
		}
	}
	return true
}

func decode[T any](r *http.Request) (value T) {
	_ = json.NewDecoder(r.Body).Decode(&value) // Docker's client wrote it
	return value
}

func (e *Engine) containers(r *http.Request, id, action string) (int, any) {
	if id == "json" {
		var list []container.Summary
		for _, c := range e.Containers {
			if selects(r, c.Config.Labels) && (c.State.Status == container.StateRunning || r.FormValue("all") != "") {
				list = append(list, container.Summary{ID: c.ID, Labels: c.Config.Labels, State: c.State.Status})
			}
		}
		return http.StatusOK, list
	}
	at := slices.IndexFunc(e.Containers, func(c *Container) bool { return c.ID == id })
	if at < 0 {
		return http.StatusNotFound, nil
	}
	c := e.Containers[at]
	switch action {
	case "start":
		c.State.Status = container.StateRunning
	case "stop":
		c.State.Status = container.StateExited
	case "update":
		c.HostConfig.Resources = decode[container.UpdateConfig](r).Resources
	case "exec":
		name := rand.Text()
		e.execs[name] = &exec{container: c, argv: decode[container.ExecCreateRequest](r).Cmd}
		return http.StatusCreated, container.ExecCreateResponse{ID: name}
	case "":
		e.Containers = slices.Delete(e.Containers, at, at+1)
	}
	return http.StatusOK, c.InspectResponse
}

func (e *Engine) networks(r *http.Request, id string) (int, any) {
	at := slices.IndexFunc(e.Networks, func(n network.Inspect) bool { return n.ID == id })
	switch {
	case id == "":
		return http.StatusOK, slices.DeleteFunc(slices.Clone(e.Networks), func(n network.Inspect) bool { return !selects(r, n.Labels) })
	case id == "create":
		wanted := decode[network.CreateRequest](r)
		for _, n := range e.Networks {
			if n.IPAM.Config[0].Subnet.Overlaps(wanted.IPAM.Config[0].Subnet) {
				return http.StatusForbidden, "Pool overlaps with other one on this address space"
			}
		}
		e.Networks = append(e.Networks, network.Inspect{Network: network.Network{
			ID: rand.Text(), Name: wanted.Name, Internal: wanted.Internal, Options: wanted.Options, Labels: wanted.Labels, IPAM: *wanted.IPAM,
		}})
		return http.StatusCreated, network.CreateResponse{}
	case at < 0:
		return http.StatusNotFound, nil
	case r.Method == http.MethodDelete:
		e.Networks = slices.Delete(e.Networks, at, at+1)
		return http.StatusOK, nil
	}
	return http.StatusOK, e.Networks[at]
}

func (e *Engine) volumes(r *http.Request, name string) (int, any) {
	var wanted volume.CreateRequest
	if name == "create" {
		wanted = decode[volume.CreateRequest](r)
		name = wanted.Name
	}
	at := slices.IndexFunc(e.Volumes, func(v volume.Volume) bool { return v.Name == name })
	switch {
	case name == "":
		return http.StatusOK, volume.ListResponse{Volumes: slices.DeleteFunc(slices.Clone(e.Volumes), func(v volume.Volume) bool { return !selects(r, v.Labels) })}
	case at < 0 && wanted.Name != "":
		e.Volumes = append(e.Volumes, volume.Volume{Name: name, Labels: wanted.Labels})
		return http.StatusCreated, e.Volumes[len(e.Volumes)-1]
	case at < 0:
		return http.StatusNotFound, nil
	case r.Method == http.MethodDelete:
		e.Volumes = slices.Delete(e.Volumes, at, at+1)
		return http.StatusOK, nil
	}
	return http.StatusOK, e.Volumes[at]
}

// fillOrders creates the containers that Compose has been asked for since the last request.
func (e *Engine) fillOrders() {
	text, _ := os.ReadFile(e.orders) // there is no file before the first
	orders := slices.Collect(strings.Lines(string(text)))
	for _, order := range orders[e.filled:] {
		project, path, _ := strings.Cut(strings.TrimSpace(order), " ")
		if err := e.create(project, path); err != nil {
			e.t.Error(err)
		}
	}
	e.filled = len(orders)
}

func (e *Engine) create(project, path string) error {
	var file struct {
		Services map[string]struct {
			Labels, Environment map[string]string
			Networks            map[string]struct{}
			Ports               []string
			MemLimit            string   `yaml:"mem_limit"`
			CapAdd              []string `yaml:"cap_add"`
			CapDrop             []string `yaml:"cap_drop"`
			SecurityOpt         []string `yaml:"security_opt"`
		}
		Networks map[string]struct{ Name string }
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := yaml.Unmarshal(text, &file); err != nil {
		return err
	}
	for name, service := range file.Services {
		if e.Container(strings.TrimPrefix(project, "postern-"), name) != nil {
			continue
		}
		labels := service.Labels
		labels[engine.ProjectLabel], labels[engine.ServiceLabel], labels[engine.OneOffLabel] = project, name, "False"
		c := &Container{InspectResponse: container.InspectResponse{
			ID: rand.Text(), Name: "/" + project + "-" + name, State: &container.State{Status: container.StateCreated},
			Config:          &container.Config{Labels: labels},
			HostConfig:      &container.HostConfig{CapAdd: service.CapAdd, CapDrop: service.CapDrop, SecurityOpt: service.SecurityOpt},
			NetworkSettings: &container.NetworkSettings{Networks: map[string]*network.EndpointSettings{}},
		}}
		c.Ports = service.Ports
		c.HostConfig.Memory, _ = strconv.ParseInt(service.MemLimit, 10, 64) // Postern wrote it
		for variable, value := range service.Environment {
			c.Config.Env = append(c.Config.Env, variable+"="+value)
		}
		for key := range service.Networks {
			c.NetworkSettings.Networks[file.Networks[key].Name] = &network.EndpointSettings{}
		}
		if e.Created != nil {
			e.Created(c)
		}
		e.Containers = append(e.Containers, c)
	}
	return nil
}
