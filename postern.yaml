# The sandbox that compose.yaml starts. After a change here, bring that file in step:
#   go test ./internal/host/sandbox -run TestRootComposeFile -update
version: 1
name: example
agent:
  workspace: ./workspace
secrets:
  ANTHROPIC_API_KEY:
    hosts: [api.anthropic.com]
