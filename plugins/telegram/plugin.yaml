version: 1
description: Talk to the agent over Telegram, from the chats that you list
options:
  chats:
    type: list
    required: true
    pattern: '-?[1-9]\d*'
    description: The numeric IDs of the only users and groups that are served
  users:
    type: list
    pattern: '[1-9]\d*|everyone'
    description: The numeric IDs of the members who are heard in those groups, or everyone
  retries:
    type: int
    description: How often a turn that a restart interrupted is repeated without asking
  previews:
    type: bool
    description: Let Telegram fetch links and files from hosts that the policy refuses
  command:
    type: list
    description: The agent, in place of agent.command
  protocol:
    type: string
    default: acp
    choices: [acp, command]
    description: The Agent Client Protocol, or one run of the command for each message
config:
  agent:
    restart: true
    channel:
      name: telegram
      protocol: "{{ protocol }}"
      command: ["{{ command }}"]
      chats: ["{{ chats }}"]
      users: ["{{ users }}"]
      retries: "{{ retries }}"
  secrets:
    TELEGRAM_BOT_TOKEN:
      hosts: [api.telegram.org]
      placeholder: "100000000:postern-placeholder-telegram-token0"
      headers: []
      path: ["/bot{secret}/", "/file/bot{secret}/"]
      exclusive: true
# What is not listed stays closed: a webhook, or the bot's own name and description,
# would carry data to strangers.
limits:
  - allow: [api.telegram.org]
    paths: ["/bot*/getMe", "/bot*/getUpdates", "/bot*/deleteWebhook"]
  # Wherever Telegram takes a file's ID, it also takes a URL.
  - allow: [api.telegram.org]
    paths: ["/bot*/getFile"]
    reach:
      places:
        - &file
          as: url
          at: [file_id, photo, document, audio, video, voice, thumbnail, thumb, cover]
          is_not: ["attach://*"]
          option: previews
          allowed: "{{ previews }}"
  - {allow: [api.telegram.org], methods: [GET, HEAD], paths: ["/file/bot*/**"]}
  - allow: [api.telegram.org]
    paths:
      - /bot*/sendMessage
      - /bot*/sendChatAction
      - /bot*/sendDocument
      - /bot*/sendPhoto
      - /bot*/sendAudio
      - /bot*/sendVideo
      - /bot*/sendVoice
      - /bot*/deleteMessage
      - /bot*/setMessageReaction
    fields: {chat_id: ["{{ chats }}"]}
    reason: the bot writes only to the option chats
    reach:
      json: [link_preview_options, entities]
      places:
        - *file
        # Only a text message gets a preview. A caption or a button does not.
        - as: text
          paths: &texts ["/bot*/sendMessage"]
          at: [text]
          unless_any: &off {link_preview_options.is_disabled: ["true"], disable_web_page_preview: ["true", "True", "1"]}
          option: previews
          allowed: "{{ previews }}"
          hint: &hint 'or turn the preview off with link_preview_options={"is_disabled":true}'
        - {as: url, paths: *texts, at: [entities.url, link_preview_options.url], unless_any: *off, option: previews, allowed: "{{ previews }}", hint: *hint}
        # Markup can spell a link in more ways than the gateway can read.
        - {as: unnamed, paths: *texts, at: [parse_mode], unless_any: *off, option: previews, allowed: "{{ previews }}", hint: *hint}
        # The newer switch overrules the older.
        - as: unnamed
          at: [link_preview_options]
          if: {disable_web_page_preview: ["*"]}
          unless: {link_preview_options.is_disabled: ["true"]}
          option: previews
          allowed: "{{ previews }}"
          hint: *hint
  - deny: [api.telegram.org]
    reason: the bot may only receive, and write to the listed chats
    remedy: No option allows this. Ask the operator to do it outside the sandbox
