version: 1
name: shop
plugins: {claude-code: true}
egress: {default: deny}
