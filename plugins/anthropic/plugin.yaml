version: 1
description: The Anthropic API, with a key
detect:
  env: [ANTHROPIC_API_KEY]
config:
  secrets:
    ANTHROPIC_API_KEY:
      hosts: [api.anthropic.com]
      placeholder: sk-ant-api03-postern-placeholder
      exclusive: true
