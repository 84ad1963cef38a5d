version: 1
name: shop
agent:
  image: node:22
  packages: [ripgrep]
  steps: [{run: [npm, install, -g, typescript]}]
  command: [sleep, infinity]
  mounts: ["../data:/data:ro"]
  volumes: {cache: /cache}
  hide: [.env]
  env: {EDITOR: vim}
  ports: ["3000"]
secrets:
  SHOP_KEY: {hosts: [api.shop.example], from: {command: [op, read, "op://shop/key"]}, exclusive: true}
  MAIL_KEY: {hosts: [api.mail.example], from: {file: ../mail.key}, query: [key]}
egress:
  default: deny
  rules:
    - {deny: [api.shop.example], methods: [DELETE]}
    - {allow: [git.example], push: {refs: ["agent/*"]}, limit: {upload_total: 1g}}
  proxy: http://proxy.example:3128
dns: {upstreams: [192.0.2.53], hosts: {api.shop.example: 203.0.113.10}}
network: {external: corp}
