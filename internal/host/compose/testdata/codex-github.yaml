version: 1
name: shop
plugins:
  codex: {version: 0.169.0}
  github: {push: ["agent/*"]}
  npm: {token: true}
egress: {default: deny}
