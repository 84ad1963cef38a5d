version: 1
description: Codex CLI as the agent, with an OpenAI API key
requires: [openai]
detect:
  files: [.codex]
  env: [OPENAI_API_KEY]
options:
  install:
    type: bool
    default: true
    description: Install Codex from npm when the image is built
  version:
    type: string
    default: latest
    pattern: '[0-9A-Za-z][0-9A-Za-z.+-]*'
    description: The version or tag of @openai/codex
config:
  agent:
    command: [codex]
    interactive: true
    files:
      # The interactive program takes its key from here, and not from the variable.
      .codex/auth.json:
        keep: true
        content: |
          {"auth_mode": "apikey", "OPENAI_API_KEY": "sk-proj-postern-placeholder"}
      .codex/config.toml:
        keep: true
        content: |
          # Codex's own sandbox needs namespaces, which this container cannot make.
          sandbox_mode = "danger-full-access"
          check_for_update_on_startup = false

          [analytics]
          enabled = false

          [projects."/workspace"]
          trust_level = "trusted"
when:
  - if: [install]
    config:
      agent:
        packages: [nodejs, npm]
        steps:
          - env: {VERSION: "{{ version }}"}
            script: |
              npm install --global --no-audit --no-fund --cache /tmp/npm "@openai/codex@$VERSION"
              rm -rf /tmp/npm
              codex --version
