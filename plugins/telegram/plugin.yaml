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
    paths: ["/bot*/getMe", "/bot*/getUpdates", "/bot*/getFile", "/bot*/deleteWebhook"]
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
  - deny: [api.telegram.org]
    reason: the bot may only receive, and write to the listed chats
