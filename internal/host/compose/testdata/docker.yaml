version: 1
name: shop
agent:
  workspace: work
  hide: [.env, keys]
  mounts: ["data:/data:ro"]
plugins:
  docker: true
