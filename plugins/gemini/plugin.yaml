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
  search:
    type: bool
    description: Allow Google Search and Google Maps
  fetch:
    type: bool
    description: Allow URL context, which fetches any URL in a prompt
  hosted:
    type: bool
    description: Allow hosted agents, and sandboxes with an open network
  stored:
    type: bool
    description: Allow batch files and Cloud Storage, whose content or owner the gateway cannot see
  tools:
    type: list
    pattern: '[\w.*-]+'
    description: Further types of tool that may be used, whatever hosts they reach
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
            "experimental": {"directWebFetch": true},
            "privacy": {"usageStatisticsEnabled": false}
          }
limits:
  - deny: [generativelanguage.googleapis.com]
    paths: [/*/auth_tokens*, /*/authTokens*, /*/CreateToken]
    reason: it would give the agent a real key
    remedy: No option allows this. Use the key that the sandbox has, or ask the operator to make the call
  - deny: [generativelanguage.googleapis.com]
    paths: [/batch/**]
    reason: it wraps other calls
    remedy: Send each call by itself, or use batchGenerateContent
  # An upload fetches nothing, and may be too large to read.
  - {allow: [generativelanguage.googleapis.com], paths: [/upload/*/files, /upload/*/fileSearchStores/*]}
  - allow: [generativelanguage.googleapis.com]
    reach:
      skip:
        - "**.functionCall.args"
        - "**.functionResponse.response"
        - "**.toolCall.args"
        - "**.toolResponse.response"
        - "**.functionDeclarations.*"
        - "**.responseSchema"
        - "**.responseJsonSchema"
        - "**.schema"
        - "**.parts.partMetadata"
        - "**.metadata"
        - "**.user_metadata"
        - "**.tools.parameters"
        - "**.tools.function"
        - "**.input.arguments"
        - "**.content.arguments"
        - response_format
        - labels
      places:
        - as: url
          at: &media
            - "**.fileData.fileUri"
            - instances.**.uri
            - instances.**.gcsUri
            - messages.**.image_url
            - messages.**.image_url.url
            - input.uri
            - input.content.uri
            - input.summary.uri
            - interaction.input.uri
            - interaction.input.content.uri
            - "**.sources.source"
            - uris
          is_not: ["gs://*"]
        - as: unnamed
          at: *media
          is: ["gs://*"]
          option: stored
          allowed: "{{ stored }}"
        # A function's result is content, or any object.
        - as: url
          in: ["**.result"]
          if: {type: [image, audio, video, document]}
          at: [uri]
        - as: url
          in: &tools [tools, "*.tools", batch.**.tools, extra_body.**.tools]
          at: [url, mcpServers.**.url]
          sends: [GET, POST, DELETE]
        - {as: url, at: ["**.webhookConfig.uris", "**.token_url"], sends: [POST]}
        - {as: url, at: [uri], paths: [/*/webhooks/**], sends: [POST]}
        - as: unnamed
          in: *tools
          at: ["*"]
          is: &search [googleSearch, googleSearchRetrieval, googleMaps]
          option: search
          allowed: "{{ search }}"
        - as: unnamed
          in: *tools
          at: [type]
          is: *search
          option: search
          allowed: "{{ search }}"
        - as: unnamed
          in: *tools
          at: ["*"]
          is: [urlContext]
          option: fetch
          allowed: "{{ fetch }}"
        - as: unnamed
          in: *tools
          at: [type]
          is: [url_context]
          option: fetch
          allowed: "{{ fetch }}"
        # generateContent tells a tool by its one member, and interactions by its type.
        - as: unnamed
          in: *tools
          at: ["*"]
          unless: {type: ["*"]}
          is_not: &known
            # The client runs these.
            - functionDeclarations
            - function
            - computerUse
            # These have no network.
            - codeExecution
            - fileSearch
            - tool_search
            # Other places judge these.
            - googleSearch
            - googleSearchRetrieval
            - googleMaps
            - urlContext
            - mcpServers
            - mcp_server
            - "{{ tools }}"
          option: tools
        - {as: unnamed, in: *tools, at: [type], is_not: *known, option: tools}
        # A sandbox's network is open unless it has a list, or is disabled.
        - as: host
          at: [network.allowlist.domain, "*.network.allowlist.domain", interaction.environment.network.allowlist.domain]
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          in: [environment, base_environment]
          unless: {network: ["*"]}
          option: hosted
          allowed: "{{ hosted }}"
          hint: or give the environment a network.allowlist
        - as: unnamed
          methods: [POST, PUT, PATCH]
          paths: [/*/environments, /*/environments/*]
          unless: {network: ["*"]}
          option: hosted
          allowed: "{{ hosted }}"
          hint: or give the environment a network.allowlist
        - as: unnamed
          in: [network, environment.network, base_environment.network]
          unless: {allowlist: ["*"]}
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          at: [network, network.allowlist, "*.network", "*.network.allowlist"]
          is_not: [disabled]
          option: hosted
          allowed: "{{ hosted }}"
        # These stand for a default or stored sandbox, or an agent, that the request does not show.
        - as: unnamed
          at: [environment, base_environment, environment.environment_id, from_environment, agent]
          is: ["*"]
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          methods: [POST, PUT, PATCH]
          paths: [/*/agents/**, /*/triggers/**, /*/credentials/**]
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          at: [batch.inputConfig.fileName, input_file_id]
          option: stored
          allowed: "{{ stored }}"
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
