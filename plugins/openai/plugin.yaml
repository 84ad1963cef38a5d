version: 1
description: The OpenAI API, with a key
detect:
  env: [OPENAI_API_KEY]
config:
  secrets:
    OPENAI_API_KEY:
      hosts: [api.openai.com]
      placeholder: sk-proj-postern-placeholder
      headers: [Authorization]
      exclusive: true
