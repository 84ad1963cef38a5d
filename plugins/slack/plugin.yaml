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
  previews:
    type: bool
    description: Let Slack fetch links and images from hosts that the policy refuses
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
      # Python labels an uploaded file as a form.
      form_path: /api/
      exclusive: true
limits:
  # Only these two can turn previews off.
  - allow: [slack.com, www.slack.com]
    paths: [/api/chat.postMessage, /api/chat.scheduleMessage]
    reach:
      json: &json [blocks, attachments, chunks, unfurls, user_auth_blocks, view, metadata, document_content, changes]
      places:
        # Slack fetches these whatever the switches say.
        - &images
          as: url
          at:
            - "**.image_url"
            - "**.thumb_url"
            - "**.thumbnail_url"
            - "**.video_url"
            - "**.preview_url"
            - "**.icon_url"
            - "**.provider_icon_url"
            - "**.author_icon"
            - "**.footer_icon"
            - "**.service_icon"
            - "**.icon.url"
            - "**.product_icon.url"
            - external_url
            - link
          option: previews
          allowed: "{{ previews }}"
        - as: text
          at: &message [text, markdown_text, initial_comment, "blocks.**", "attachments.**", "chunks.**"]
          unless: {unfurl_links: ["false", "0"], unfurl_media: ["false", "0"]}
          option: previews
          allowed: "{{ previews }}"
          hint: or set both unfurl_links and unfurl_media to false
  - allow: [slack.com, www.slack.com]
    paths: ["/api/*"]
    reach:
      json: *json
      places:
        - *images
        - {as: text, at: *message, option: previews, allowed: "{{ previews }}"}
        # A canvas embeds the images and links of its Markdown.
        - {as: text, at: ["**.document_content.**"], option: previews, allowed: "{{ previews }}"}
  - deny: [slack.com, www.slack.com]
    reason: only the Web API under /api/ is open
    remedy: No option allows this. Use the Web API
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
    limits:
      # The answer to a slash command can hold a message, and the older RTM API sends messages here.
      - allow: [wss-primary.slack.com, wss-backup.slack.com]
        reach:
          json: [payload, payload.blocks, payload.attachments]
          places:
            - *images
            - {as: text, at: *message, option: previews, allowed: "{{ previews }}"}
            - {as: text, in: [payload], at: *message, option: previews, allowed: "{{ previews }}"}
  - if: [methods]
    limits:
      - {allow: [slack.com, www.slack.com], paths: ["/api/{{ methods }}"]}
      - {deny: [slack.com, www.slack.com], reason: the option methods does not list it}
