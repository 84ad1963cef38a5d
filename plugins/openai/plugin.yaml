version: 1
description: The OpenAI API, with a key
detect:
  env: [OPENAI_API_KEY]
options:
  search:
    type: bool
    description: Allow web search with no list of domains, which also opens pages
  hosted:
    type: bool
    description: Allow hosted agents, connectors, tunnels, calls, and the organization's settings
  stored:
    type: bool
    description: Allow batches, evals, fine-tuning and stored prompts, whose content the gateway cannot see
  tools:
    type: list
    pattern: '[\w.*-]+'
    description: Further types of tool that may be used, whatever hosts they reach
config:
  secrets:
    OPENAI_API_KEY:
      hosts: [api.openai.com]
      placeholder: sk-proj-postern-placeholder
      # Realtime takes a key as a subprotocol too, so that header must not carry another's.
      headers: [Authorization, Sec-WebSocket-Protocol]
      exclusive: true
limits:
  - deny: [api.openai.com]
    paths:
      - /v1/**/client_secrets
      - /v1/realtime/*sessions
      - /v1/chatkit/sessions
      - /v1/organization/admin_api_keys
      - /v1/organization/projects/*/service_accounts
      - /v1/organization/projects/*/service_accounts/*/api_keys
    reason: it would give the agent a real key
    remedy: No option allows this. Use the key that the sandbox has, or ask the operator to make the call
  # An upload fetches nothing, and may be too large to read.
  - allow: [api.openai.com]
    paths: [/v1/files, /v1/uploads/*/parts, /v1/containers/*/files, /v1/skills, /v1/skills/*/versions]
  - allow: [api.openai.com]
    reach:
      json: [session, input_reference]
      skip:
        - metadata
        - "*.metadata"
        - attributes
        - functions
        - "**.tool_choice.tools"
        - "**.tools.function"
        - "**.tools.parameters"
        - "**.tools.input_schema"
        - "**.tools.output_schema"
        - "**.tools.annotations"
        - "**.tools.headers"
        - "**.format.schema"
        - "**.json_schema.schema"
        - "**.input.arguments"
        - "**.items.arguments"
        - "**.action.env"
        - "**.error.content"
        - "**.results.attributes"
        - data_source_config
      places:
        - as: url
          at: ["**.image_url", "**.image_url.url", "**.file_url"]
          is_not: ["{{*"] # an eval's template, which a run fills in
        - {as: url, at: ["**.server_url", "**.mcp_server_url"], sends: [GET, POST, DELETE]}
        - {as: url, at: ["**.token_endpoint"], sends: [POST]}
        - {as: url, at: [url], paths: [/v1/webhook_endpoints/**], sends: [POST]}
        - {as: domain, at: ["**.filters.allowed_domains", "**.tools.allowed_domains"], sends: [GET]}
        - {as: domain, at: ["**.network_policy.allowed_domains", "**.network.allowed_domains"]}
        - as: unnamed
          in: ["**.tools"]
          at: [type]
          is: [web_search, web_search_20*]
          unless: {filters.allowed_domains: ["*"]}
          option: search
          allowed: "{{ search }}"
          hint: or give the tool filters.allowed_domains
        - as: unnamed
          at: ["**.tools.type"]
          is: [web_search_preview*]
          option: search
          allowed: "{{ search }}"
        - as: unnamed
          at: [web_search_options]
          option: search
          allowed: "{{ search }}"
        - as: unnamed
          at: [model]
          is: ["*-search-preview*", "*-search-api*"]
          option: search
          allowed: "{{ search }}"
        - as: unnamed
          paths: [/v1/alpha/search/**]
          option: search
          allowed: "{{ search }}"
        - as: unnamed
          at: ["**.tools.type"]
          is_not:
            # The client runs these.
            - function
            - custom
            - namespace
            - local_shell
            - apply_patch
            - computer
            - computer_use_preview
            # These have no network, or only that of their network_policy.
            - shell
            - code_interpreter
            - file_search
            - image_generation
            - tool_search
            - programmatic_tool_calling
            # Other places judge these.
            - web_search
            - web_search_20*
            - web_search_preview*
            - mcp
            - "{{ tools }}"
          option: tools
        - as: unnamed
          at: ["**.tools.connector_id", "**.tools.tunnel_id"]
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          at: ["**.network_policy.type"]
          is_not: [disabled, allowlist]
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          in: ["**.network_policy"]
          at: [type]
          is: [allowlist]
          unless: {allowed_domains: ["*"]}
          option: hosted
          allowed: "{{ hosted }}"
        # A call's other end is whoever its SDP or SIP address names.
        - as: unnamed
          methods: [POST, PUT, PATCH]
          paths: [/v1/agents/**, /v1/vaults/**, /v1/realtime/calls/**, /v1/live/sessions/**, /v1/organization/**]
          option: hosted
          allowed: "{{ hosted }}"
        - as: unnamed
          at: ["**.prompt.id", input_file_id, training_file, validation_file]
          option: stored
          allowed: "{{ stored }}"
        - as: unnamed
          methods: [POST]
          paths: [/v1/batches, /v1/evals/*/runs, /v1/fine_tuning/alpha/graders/run]
          option: stored
          allowed: "{{ stored }}"
