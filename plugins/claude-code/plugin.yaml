version: 1
description: Claude Code as the agent, with an Anthropic API key
requires: [anthropic]
detect:
  files: [CLAUDE.md, .claude]
  env: [ANTHROPIC_API_KEY]
options:
  install:
    type: bool
    default: true
    description: Install Claude Code from npm when the image is built
  version:
    type: string
    default: latest
    pattern: '[0-9A-Za-z][0-9A-Za-z.+-]*'
    description: The version or tag of @anthropic-ai/claude-code
config:
  agent:
    command: [claude]
    interactive: true
    env:
      CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1"
    files:
      # Claude Code knows an approved key by its last 20 characters.
      .claude.json:
        keep: true
        content: |
          {
            "hasCompletedOnboarding": true,
            "customApiKeyResponses": {"approved": ["-postern-placeholder"], "rejected": []},
            "projects": {"/workspace": {"hasTrustDialogAccepted": true}}
          }
when:
  - if: [install]
    config:
      agent:
        packages: [nodejs, npm]
        steps:
          # npm warns that it wants Node 22, but the program is native and runs without Node.
          - env: {VERSION: "{{ version }}"}
            script: |
              npm install --global --no-audit --no-fund --cache /tmp/npm "@anthropic-ai/claude-code@$VERSION"
              rm -rf /tmp/npm
              claude --version
