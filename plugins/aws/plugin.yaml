version: 1
description: AWS, with each request signed anew by the gateway
options:
  region:
    type: string
    pattern: &name '[a-z0-9*-]+'
    description: The agent's default region
  services:
    type: list
    pattern: *name
    description: The only services that the key signs for, such as s3 or dynamodb
  regions:
    type: list
    pattern: *name
    description: The only regions that the key signs for, such as eu-*
  allow_calls:
    type: list
    pattern: '[a-z0-9-]+:[A-Za-z0-9*]+'
    description: Calls to let through although they give the agent a credential, such as ecr:GetAuthorizationToken
  allow_foreign:
    type: list
    description: Hosts that also take other credentials, presigned URLs and unsigned writes; "*" is all
  session_token:
    type: bool
    description: The key is a temporary one; use AWS_SESSION_TOKEN too
  hosts:
    type: list
    default: ["*.amazonaws.com", "*.api.aws"]
    description: The endpoints that are allowed, and signed for
config:
  secrets:
    AWS_ACCESS_KEY_ID:
      hosts: ["{{ hosts }}"]
      placeholder: AKIAPOSTERNPLACEHOLD
      aws:
        secret_access_key: {env: AWS_SECRET_ACCESS_KEY}
        allow_calls: ["{{ allow_calls }}"]
        allow_foreign: ["{{ allow_foreign }}"]
  agent:
    env:
      AWS_SECRET_ACCESS_KEY: postern-placeholder-aws-secret-access-key
      AWS_EC2_METADATA_DISABLED: "true"
      # Otherwise clients first ask for a session's key, which is a real credential.
      AWS_S3_DISABLE_EXPRESS_SESSION_AUTH: "true"
when:
  - if: [region]
    config: {agent: {env: {AWS_REGION: "{{ region }}", AWS_DEFAULT_REGION: "{{ region }}"}}}
  - if: [services]
    config: {secrets: {AWS_ACCESS_KEY_ID: {aws: {services: ["{{ services }}"]}}}}
  - if: [regions]
    config: {secrets: {AWS_ACCESS_KEY_ID: {aws: {regions: ["{{ regions }}"]}}}}
  - if: [session_token]
    config: {secrets: {AWS_ACCESS_KEY_ID: {aws: {session_token: {env: AWS_SESSION_TOKEN}}}}}
