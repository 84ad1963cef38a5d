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
    config:
      agent:
        packages: [nodejs, npm]
        steps:
          # It needs Node 20, and Debian 12 has 18. So it gets a Node of its own,
          # and the project's stays as it is.
          - env: {VERSION: "{{ version }}"}
            script: |
              node="node-linux-$(node --print process.arch)"
              npm install --prefix /opt/gemini --no-audit --no-fund --cache /tmp/npm "$node@22" "@google/gemini-cli@$VERSION"
              rm -rf /tmp/npm
              modules=/opt/gemini/node_modules
              printf '#!/bin/sh\nexec %s %s "$@"\n' "$modules/$node/bin/node" "$modules/.bin/gemini" >/usr/local/bin/gemini
              chmod 755 /usr/local/bin/gemini
              gemini --version
