version: 1
description: Slack's Web API, with a bot token
detect:
  env: [SLACK_BOT_TOKEN]
options:
  methods:
    type: list
    pattern: '[\w.]+\*?'
    description: The only API methods that may be called, such as chat.postMessage or conversations.*
  files:
    type: bool
    description: Allow uploads to and downloads from files.slack.com
  socket_mode:
    type: bool
    description: Use SLACK_APP_TOKEN, and allow the hosts of Socket Mode
config:
  secrets:
    SLACK_BOT_TOKEN:
      hosts: [slack.com, www.slack.com]
      placeholder: xoxb-postern-placeholder
      headers: [Authorization]
      query: [token]
      form: [token]
      exclusive: true
limits:
  - {allow: [slack.com, www.slack.com], paths: ["/api/*"]}
  - {deny: [slack.com, www.slack.com], reason: only the Web API under /api/ is open}
when:
  - if: [files]
    config:
      secrets:
        SLACK_BOT_TOKEN:
          hosts: [slack.com, www.slack.com, files.slack.com]
  - if: [socket_mode]
    config:
      secrets:
        SLACK_APP_TOKEN:
          hosts: [slack.com, www.slack.com]
          placeholder: xapp-postern-placeholder
          headers: [Authorization]
          form: [token]
          exclusive: true
      egress:
        rules:
          - {allow: ["wss-primary.slack.com:443", "wss-backup.slack.com:443"], methods: [GET]}
  - if: [methods]
    limits:
      - {allow: [slack.com, www.slack.com], paths: ["/api/{{ methods }}"]}
      - {deny: [slack.com, www.slack.com], reason: the option methods does not list it}
