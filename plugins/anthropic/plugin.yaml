version: 1
description: The Anthropic API, with a key
detect:
  env: [ANTHROPIC_API_KEY]
options:
  search:
    type: bool
    description: Allow web search with no list of domains
  fetch:
    type: bool
    description: Allow web fetch with no list of domains, and so of any URL
  hosted:
    type: bool
    description: Allow hosted agents, their open sandboxes, and the organization's settings
  tools:
    type: list
    pattern: '[\w.*-]+'
    description: Further types of tool that may be used, whatever hosts they reach
config:
  secrets:
    ANTHROPIC_API_KEY:
      hosts: [api.anthropic.com]
      placeholder: sk-ant-api03-postern-placeholder
      exclusive: true
limits:
  - deny: [api.anthropic.com]
    paths:
      - /v1/oauth/token
      - /api/oauth/*/create_api_key
      - /v1/tunnels/*/*_token
      - /v1/environments/*/work/poll
    reason: it would give the agent a real key
    remedy: No option allows this. Use the key that the sandbox has, or ask the operator to make the call
  # An upload fetches nothing, and may be too large to read.
  - {allow: [api.anthropic.com], paths: [/v1/files, /v1/skills, /v1/skills/*/versions]}
  - allow: [api.anthropic.com]
    reach:
      skip: ["**.content.input", "**.input_schema", "**.input_examples", "**.schema", "**.metadata"]
      places:
        - {as: url, at: ["**.source.url", "**.resources.url"]}
        - {as: url, at: [url], paths: [/v1/sessions/*/resources/**]}
        - as: url
          at: ["**.mcp_servers.url", "**.mcp_server_url"]
          sends: [GET, POST, DELETE]
        - {as: url, at: ["**.token_endpoint"], sends: [POST]}
        - {as: url, at: [url], paths: [/v1/organizations/webhooks/**], sends: [POST]}
        - {as: domain, at: ["**.allowed_domains"], sends: [GET]}
        - as: unnamed
          in: &tools ["**.tools", "**.tool.definition"]
          at: [type]
          is: [web_search_*]
          unless: {allowed_domains: ["*"]}
          option: search
          allowed: "{{ search }}"
          hint: or give the tool allowed_domains
        - as: unnamed
          in: *tools
          at: [type]
          is: [web_fetch_*]
          unless: {allowed_domains: ["*"]}
          option: fetch
          allowed: "{{ fetch }}"
          hint: or give the tool allowed_domains
        - as: unnamed
          in: *tools
          at: [type]
          is_not:
            # The client runs these.
            - custom
            - bash_20*
            - text_editor_20*
            - computer_20*
            - computer_toolset_20260801
            - browser_toolset_20260801
            - memory_20*
            - memory_toolset_20261030
            - wait_20261101
            # These have no network.
            - code_execution_20250522
            - code_execution_20250825
            - code_execution_20260120
            - code_execution_20260521
            - tool_search_tool_*
            - advisor_20260301
            # Other places judge these.
            - web_search_*
            - web_fetch_*
            - mcp_toolset
            - agent_toolset_20260401
            - "{{ tools }}"
          option: tools
        - as: host
          at: ["**.networking.allowed_hosts"]
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          methods: [POST, PUT, PATCH]
          paths: [/v1/environments, /v1/environments/*]
          unless: {config.networking.type: [limited]}
          option: hosted
          allowed: "{{ hosted }}"
          hint: or set config.networking.type to limited
        - as: unnamed
          at: ["**.networking.allow_package_managers", "**.networking.allow_mcp_servers"]
          is_not: ["false"]
          option: hosted
          allowed: "{{ hosted }}"
        # A session runs a stored agent in a stored environment, and the request shows neither.
        - as: unnamed
          methods: [POST, PUT, PATCH]
          paths: [/v1/agents/**, /v1/sessions/**, /v1/deployments/**, /v1/vaults/**, /v1/tunnels/**, /v1/organizations/**]
          option: hosted
          allowed: "{{ hosted }}"
