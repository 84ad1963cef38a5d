version: 1
name: shop
plugins:
  gemini: true
  gitlab: {host: git.corp.example, repos: [acme/shop]}
  pypi: true
egress: {default: deny}
