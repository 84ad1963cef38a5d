version: 1
description: Gemini CLI as the agent, with a Gemini API key
detect:
  files: [GEMINI.md, .gemini]
  env: [GEMINI_API_KEY]
options:
  install:
    type: bool
    default: true
    description: Install Gemini CLI from npm when the image is built
  version:
    type: string
    default: latest
    pattern: '[0-9A-Za-z][0-9A-Za-z.+-]*'
    description: The version or tag of @google/gemini-cli
config:
  secrets:
    GEMINI_API_KEY:
      hosts: [generativelanguage.googleapis.com]
      placeholder: AIzaSy-postern-placeholder
      headers: [X-Goog-Api-Key, Authorization]
      query: [key, $key, access_token]
      exclusive: true
  agent:
    command: [gemini]
    interactive: true
    env:
      GEMINI_CLI_TRUST_WORKSPACE: "true"
    files:
      .gemini/settings.json:
        keep: true
        content: |
          {
            "security": {"auth": {"selectedType": "gemini-api-key"}},
            "general": {"enableAutoUpdate": false, "enableAutoUpdateNotification": false},
            "privacy": {"usageStatisticsEnabled": false}
          }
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
              npm install --global --no-audit --no-fund --cache /tmp/npm "@google/gemini-cli@$VERSION"
              rm -rf /tmp/npm
              gemini --version
