version: 1
description: A private Docker engine, which the agent uses through the gateway's checks
options:
  client:
    type: bool
    default: true
    description: Put the engine's own docker command, with its plugins, on the agent's PATH
  hub:
    type: bool
    default: true
    description: Allow pulls from Docker Hub
  push:
    type: bool
    description: Allow pushes to Docker Hub too
  secrets:
    type: list
    default: ["*"]
    description: Those of the agent's secrets that the engine and its containers may use; [] is none
config:
  docker: {enabled: true, secrets: ["{{ secrets }}"]}
  agent:
    env:
      DOCKER_HOST: tcp://dind:2375
      TESTCONTAINERS_HOST_OVERRIDE: localhost
      # The reaper is a container that needs the Docker API, which no container gets.
      TESTCONTAINERS_RYUK_DISABLED: "true"
when:
  - if: [client]
    config:
      agent:
        steps:
          - script: |
              mkdir -p /usr/local/bin
              ln -sf /usr/local/libexec/docker/bin/docker /usr/local/bin/docker
              command -v docker-compose || ln -sf /usr/local/libexec/docker/cli-plugins/docker-compose /usr/local/bin/docker-compose

  - if: [hub]
    config:
      egress:
        rules:
          - allow:
              - registry-1.docker.io:443
              - auth.docker.io:443
              - production.cloudflare.docker.com:443
              - production.cloudfront.docker.com:443
              - docker-images-prod.6aa30f8b08e16409b46e0173d6de2f56.r2.cloudflarestorage.com:443

  - if: [hub, not push]
    limits:
      - {allow: [registry-1.docker.io], methods: [GET, HEAD]}
      - deny: [registry-1.docker.io]
        reason: Docker Hub can only be read without the option push
