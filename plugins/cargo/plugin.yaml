version: 1
description: Rust crates from crates.io
detect:
  files: [Cargo.toml]
options:
  token:
    type: bool
    description: Use CARGO_REGISTRY_TOKEN, and allow publishing with it
  install:
    type: bool
    default: true
    description: Install Debian 12's cargo-web, with its compiler, when the image is built
config:
  egress:
    rules:
      - {allow: ["index.crates.io:443", "static.crates.io:443", "static.rust-lang.org:443"], methods: [GET, HEAD]}
  agent:
    # The rust images name /usr/local/cargo, which is read-only here.
    env: {CARGO_HOME: /home/agent/.cargo}
when:
  # Debian 12's plain cargo is too old for the sparse index.
  - if: [install]
    config: {agent: {packages: [cargo-web]}}
  - if: [token]
    config:
      secrets:
        CARGO_REGISTRY_TOKEN:
          hosts: [crates.io]
          placeholder: cioPosternPlaceholder
          headers: [Authorization]
          exclusive: true
    limits:
      - {allow: [crates.io], methods: [GET, HEAD]}
      - {allow: [crates.io], methods: [PUT], paths: [/api/v1/crates/new]}
      - deny: [crates.io]
        reason: the token may publish, and may not yank or change owners and tokens
        remedy: No option allows this. Ask the operator to do it outside the sandbox
