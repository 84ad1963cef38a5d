version: 1
name: shop
agent: {build: .}
secrets:
  SHOP_KEY: {hosts: [api.shop.example], from: {command: [sh, token.sh]}}
  MAIL_KEY: {hosts: [api.mail.example], from: {file: mail.key}}
tls: {extra_roots: [ca.pem]}
