version: 1
name: sidecars
agent:
  workspace: work
  hide: [.env]
secrets:
  STRIPE_KEY: {hosts: [api.stripe.com]}
  OTHER_KEY: {hosts: [api.example.test]}
services:
  db:
    image: postgres:17
    env: {POSTGRES_PASSWORD: $dev}
    volumes: {data: /var/lib/postgresql/data}
    mounts: ["data:/docker-entrypoint-initdb.d:ro"]
    ready: [pg_isready, -h, 127.0.0.1]
  tools:
    packages: [python3]
    command: [python3, -m, http.server]
    mounts: ["work:/src"]
    limits: {memory: 256m, cpus: 0.5}
    read_only: true
    ready_timeout: 10s
    egress: true
    secrets: [STRIPE_KEY]
