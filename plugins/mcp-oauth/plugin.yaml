version: 1
description: An MCP server that the gateway logs in to, with limits on its tools
options:
  url:
    type: url
    required: true
    description: The server's URL, as an MCP client takes it
  tools:
    type: list
    description: The only tools that may be called, such as get_*
  deny_tools:
    type: list
    description: Tools that may not be called
  scopes:
    type: list
    description: The scopes to ask for, in place of those that the server names
  client_id:
    type: string
    description: A client that you have registered, or the URL of its metadata document
  client_secret:
    type: bool
    description: That client has a secret; use MCP_CLIENT_SECRET
  token_dir:
    type: string
    pattern: '[\w.-]+(/[\w.-]+)*'
    description: A folder within the gateway's store of tokens, to keep several logins apart
config:
  agent:
    env:
      MCP_URL: "{{ url }}"
  secrets:
    MCP_TOKEN:
      hosts: ["{{ url | host }}"]
      headers: []
      set: {Authorization: "Bearer {secret}"}
      oauth:
        server: "{{ url }}"
        scopes: ["{{ scopes }}"]
        client_id: "{{ client_id }}"
when:
  - if: [client_secret]
    config: {secrets: {MCP_TOKEN: {oauth: {client_secret: {env: MCP_CLIENT_SECRET}}}}}
  - if: [token_dir]
    config: {secrets: {MCP_TOKEN: {oauth: {token_dir: "{{ token_dir }}"}}}}
  - if: [tools]
    limits:
      - {allow: ["{{ url | host }}"], paths: ["{{ url | path }}"], mcp: {tools: ["{{ tools }}"]}, reason: the option tools does not list it}
      - &elsewhere
        deny: ["{{ url | host }}"]
        reason: with limits on tools, only the server's own URL is open
  - if: [deny_tools]
    limits:
      - {allow: ["{{ url | host }}"], paths: ["{{ url | path }}"], mcp: {deny_tools: ["{{ deny_tools }}"]}, reason: the option deny_tools lists it}
      - *elsewhere
