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
    steps:
      # The system's settings lie below the user's, and reach a home that already has a config.toml.
      # Through the link they change with postern.yaml, and no image is rebuilt.
      - script: |
          mkdir -p /etc/codex
          [ -e /etc/codex/config.toml ] || ln -sf /home/agent/.config/postern/codex.toml /etc/codex/config.toml
    files:
      # A background server would leave a record of its process in the home, which stops the next start.
      .config/postern/codex.toml: |
        features.daemon_auto_start = false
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
    requires: [node]
    config:
      agent:
        # It runs ps to follow its own processes.
        packages: [procps]
        steps:
          - env: {VERSION: "{{ version }}"}
            script: |
              npm install --global --no-audit --no-fund --cache /tmp/npm "@openai/codex@$VERSION"
              rm -rf /tmp/npm
              codex --version
  # Codex offers the model its search in every request, so each turn would be refused.
  - if: [not egress.default = allow, not openai.search]
    config:
      agent:
        files:
          .config/postern/codex.toml: |
            features.daemon_auto_start = false
            web_search = "disabled"
