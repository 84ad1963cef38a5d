// Package starter proposes plugins for a project, and writes its first postern.yaml.
// The project is not trusted: nothing in it is run, and none of its text is repeated.
package starter

import (
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/plugin"
)

// Proposal is a built-in plugin that was asked for, or that the project seems to need.
type Proposal struct {
	Name string
	// Signs are what was found, such as "package.json".
	Signs []string
	// Missing names its secrets that are not set.
	Missing []string
	// Off says why it is only suggested. It is "" for one that is switched on.
	Off string

	asked, inProject, isAgent bool
	requires                  []string
}

// Plan is the proposals, by name.
type Plan []*Proposal

// Propose returns the plugins that asked names, and those that the project in dir
// and the user's secrets point to. isSet reports whether there is a secret of a name.
func Propose(dir string, asked []string, isSet func(name string) bool) (Plan, error) {
	var plan Plan
	remotes := remoteHosts(dir)
	for _, name := range slices.Compact(slices.Sorted(slices.Values(append(plugin.BuiltIn(), asked...)))) {
		if plugin.IsPath(name) {
			return nil, fmt.Errorf("%q is a folder: name built-in plugins here, and add your own to the file", name)
		}
		p, err := plugin.Load(name, "")
		if err != nil {
			return nil, err
		}
		if !slices.Contains(asked, name) && p.NeedsOptions() {
			continue
		} else if p.NeedsOptions() {
			return nil, fmt.Errorf("%s needs options, so add it to the file yourself: see `postern plugins show %[1]s`", name)
		}
		alone, err := config.Parse([]byte("{version: 1, plugins: {"+name+": true}}"), config.FileName)
		if err != nil {
			return nil, err
		}
		proposal := &Proposal{
			Name: name, Missing: slices.DeleteFunc(alone.ValueNames(), isSet),
			asked: slices.Contains(asked, name), isAgent: len(alone.Agent.Command) > 0,
		}
		for _, use := range alone.Plugins {
			if use.Name != name {
				proposal.requires = append(proposal.requires, use.Name)
			}
		}
		proposal.look(p.Detect, os.DirFS(dir), remotes, isSet)
		if proposal.asked || len(proposal.Signs) > 0 {
			plan = append(plan, proposal)
		}
	}
	return plan.decide()
}

func (p *Proposal) look(detect plugin.Detect, project fs.FS, remotes []string, isSet func(string) bool) {
	for _, pattern := range detect.Files {
		if found, _ := fs.Glob(project, pattern); len(found) > 0 { // the pattern is valid
			p.Signs = append(p.Signs, pattern)
		}
	}
	for _, host := range detect.Remotes {
		if slices.Contains(remotes, host) {
			p.Signs = append(p.Signs, "a remote at "+host)
		}
	}
	p.inProject = len(p.Signs) > 0
	for _, name := range detect.Env {
		if isSet(name) {
			p.Signs = append(p.Signs, name)
		}
	}
}

// rank orders agents: the one asked for, then one that can start, then one that the project uses.
func (p *Proposal) rank() (rank int) {
	for _, holds := range []bool{p.asked, len(p.Missing) == 0, p.inProject} {
		rank *= 2
		if holds {
			rank++
		}
	}
	return rank
}

// decide switches on one agent, and the plugins that the project uses and whose secrets are set.
// A key that the user merely has does not switch its plugin on.
func (plan Plan) decide() (Plan, error) {
	var agent *Proposal
	for _, p := range plan {
		switch {
		case !p.isAgent:
		case agent != nil && agent.asked && p.asked:
			return nil, fmt.Errorf("%s and %s are both agents: name one", agent.Name, p.Name)
		case agent == nil || p.rank() > agent.rank():
			agent = p
		}
	}
	for _, p := range plan {
		switch {
		case p.asked || p == agent:
		case p.isAgent:
			p.Off = agent.Name + " is the agent"
		case len(p.Missing) > 0:
			p.Off = p.Missing[0] + " is not set"
		case !p.inProject:
			p.Off = "nothing in the project points to it"
		}
	}
	return slices.DeleteFunc(plan, func(p *Proposal) bool {
		return agent != nil && !p.asked && slices.Contains(agent.requires, p.Name)
	}), nil
}

// HasAgent reports whether the plan starts an agent, and so locks the sandbox down.
func (plan Plan) HasAgent() bool {
	return slices.ContainsFunc(plan, func(p *Proposal) bool { return p.isAgent })
}

// Missing names the secrets that the user must set before the sandbox starts.
func (plan Plan) Missing() (names []string) {
	for _, p := range plan {
		if p.Off == "" {
			names = append(names, p.Missing...)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
