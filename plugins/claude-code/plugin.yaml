version: 1
description: Claude Code as the agent, with an Anthropic API key or on Amazon Bedrock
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
  bedrock:
    type: string
    pattern: '[a-z0-9-]+'
    description: Use Amazon Bedrock in this region, such as us-east-1, with the key of the plugin aws
  bedrock_key:
    type: bool
    description: With bedrock, use the API key AWS_BEARER_TOKEN_BEDROCK in place of the plugin aws
config:
  egress:
    rules:
      # The wizard exits if this is refused.
      - {allow: ["platform.claude.com:443"], methods: [GET, HEAD], paths: [/v1/oauth/hello]}
  agent:
    command: [claude]
    interactive: true
    env:
      CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1"
      # Without this, uid 0 cannot skip permissions. Under rootless Docker the workload has that uid.
      IS_SANDBOX: "1"
    steps:
      # Managed settings add to the user's, and reach a home that already has some.
      # Through the link they change with postern.yaml, and no image is rebuilt.
      - script: |
          mkdir -p /etc/claude-code/managed-settings.d
          ln -sf /home/agent/.config/postern/claude.json /etc/claude-code/managed-settings.d/postern.json
    files:
      .config/postern/claude.json: "{}"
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
  - if: [not bedrock]
    requires: [anthropic]
  - if: [bedrock]
    config: {agent: {env: {CLAUDE_CODE_USE_BEDROCK: "1", AWS_REGION: "{{ bedrock }}"}}}
  - if: [bedrock, not bedrock_key]
    requires: [aws]
  - if: [bedrock, bedrock_key]
    config:
      secrets:
        AWS_BEARER_TOKEN_BEDROCK:
          hosts: ["bedrock-runtime.{{ bedrock }}.amazonaws.com", "bedrock.{{ bedrock }}.amazonaws.com"]
          exclusive: true
  - if: [install]
    requires: [node]
    config:
      agent:
        # It runs ps to follow its own processes.
        packages: [procps]
        steps:
          - env: {VERSION: "{{ version }}"}
            script: |
              npm install --global --no-audit --no-fund --cache /tmp/npm "@anthropic-ai/claude-code@$VERSION"
              rm -rf /tmp/npm
              claude --version
  # The gateway would refuse each search, so the model is not offered the tool.
  - if: [not egress.default = allow, not anthropic.search]
    config:
      agent:
        files:
          .config/postern/claude.json: '{"permissions": {"deny": ["WebSearch"]}}'
