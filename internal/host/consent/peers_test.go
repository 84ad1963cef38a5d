package consent

import "testing"

func TestAPeerThatGetsMoreAsks(t *testing.T) {
	const secrets = "secrets: {A: {hosts: [a.example]}, B: {hosts: [b.example]}}\n"
	const docker, sidecar = "plugins: {docker: true}\n", "services: {db: {image: db, egress: true, secrets: "
	for _, test := range []struct{ name, narrow, wide, want string }{
		{"a sidecar", sidecar + "[A]}}", sidecar + "[A, B]}}", "+ services.db.secrets: B"},
		{"the agent's list", "agent: {secrets: [A]}", "agent: {secrets: [A, B]}", "+ agent.secrets: B"},
		{"the agent's list is removed", "agent: {secrets: []}", "", "+ agent.secrets: A, B"},
		{"a star", "plugins: {docker: {secrets: [A]}}", "plugins: {docker: {secrets: ['*']}}", "+ docker.secrets: B"},
		{"containers follow the agent", docker + "agent: {secrets: [A]}", docker, "+ agent.secrets: B\n+ docker.secrets: B"},
		{"an old engine", docker, docker + "docker: {allow_old_engine: true}",
			"+ docker.allow_old_engine: the Docker sidecar may be an engine that has known flaws, by which the agent could take over this machine and the secrets"},
	} {
		t.Run(test.name, func(t *testing.T) {
			root := enter(t)
			accept(t, secrets+test.narrow)
			wantChanges(t, root, secrets+test.wide, test.want)
			accept(t, secrets+test.wide)
			wantChanges(t, root, secrets+test.narrow, "")
		})
	}
}
