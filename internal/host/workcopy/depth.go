package workcopy

import (
	"context"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// history holds commits with their parents.
type history map[checkout.OID][]checkout.OID

// recentHistory returns the commits that agent.depth lets the copy have, or nil if it may have all.
func (s *session) recentHistory(ctx context.Context, p *part) (history, error) {
	if s.Depth == 0 || p.filesOnly {
		return nil, nil
	}
	level := slices.AppendSeq([]checkout.OID{p.yours.Head}, maps.Values(p.yours.Branches))
	for name, commit := range p.status.Refs {
		if strings.HasPrefix(name, "refs/remotes/") {
			level = append(level, commit)
		}
	}
	level = slices.DeleteFunc(level, func(commit checkout.OID) bool { return commit == "" })
	lines, err := checkout.Given(p.Git("rev-list", "--parents", "--stdin"), level, "\n").Lines(ctx)
	all, recent := history{}, history{}
	for _, line := range lines {
		commits := checkout.IDs(strings.Fields(line))
		all[commits[0]] = commits[1:]
	}
	for depth := 0; depth < s.Depth && len(level) > 0; depth++ {
		var next []checkout.OID
		for _, commit := range level {
			if _, seen := recent[commit]; !seen {
				recent[commit] = all[commit]
				next = append(next, all[commit]...)
			}
		}
		level = next
	}
	return recent, err
}

// sharedRefs returns the tags and remote-tracking branches that the copy is to have.
func (s *session) sharedRefs(ctx context.Context, p *part) (map[string]checkout.OID, error) {
	if p.filesOnly {
		return map[string]checkout.OID{}, nil
	}
	refs := maps.Clone(p.status.Refs)
	maps.DeleteFunc(refs, func(name string, _ checkout.OID) bool { return isAside(name) })
	recent, err := s.recentHistory(ctx, p)
	if recent == nil || err != nil {
		return refs, err
	}
	names := slices.Sorted(maps.Keys(refs))
	var peeled []checkout.OID
	for _, name := range names {
		peeled = append(peeled, refs[name]+"^{commit}")
	}
	commits, err := p.Describe(ctx, peeled)
	for i, commit := range commits {
		if _, isRecent := recent[commit.OID]; !isRecent {
			delete(refs, names[i])
		}
	}
	return refs, err
}

// cutHistory returns the commits at which the copy's history is to end, and p as git sees it when cut there.
func (s *session) cutHistory(ctx context.Context, p *part) (ends history, cut *checkout.Repo, _ error) {
	recent, err := s.recentHistory(ctx, p)
	if err != nil {
		return nil, nil, err
	}
	ends = history{}
	for commit, parents := range recent {
		if slices.ContainsFunc(parents, func(parent checkout.OID) bool { _, isRecent := recent[parent]; return !isRecent }) {
			ends[commit] = parents
		}
	}
	for _, commit := range p.Shallow() {
		ends[commit] = nil
	}
	all := slices.AppendSeq(slices.Clone(p.survey.Shallow), maps.Keys(ends))
	if len(all) == 0 {
		return ends, p.Repo, nil
	}
	file := filepath.Join(p.scratch, "shallow")
	return ends, p.With("GIT_SHALLOW_FILE=" + file), checkout.WriteShallow(file, all)
}
