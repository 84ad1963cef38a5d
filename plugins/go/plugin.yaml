version: 1
description: Go modules from the public module proxy
detect:
  files: [go.mod, go.work]
options:
  install:
    type: bool
    default: true
    description: Install Go when the image is built, unless the image has it
  version:
    type: string
    default: 1.26.0
    pattern: '1\.\d+(\.|rc)\d+'
    description: The release to install, such as 1.26.0; it fetches a newer one that go.mod asks for
config:
  egress:
    rules:
      - {allow: ["proxy.golang.org:443", "sum.golang.org:443", "vuln.go.dev:443"], methods: [GET, HEAD]}
      # The proxy redirects here for large modules and toolchains. Other buckets take uploads.
      - {allow: ["storage.googleapis.com:443"], methods: [GET, HEAD], paths: ["/proxy-golang-org-prod/**"]}
  agent:
    # The golang images name /go, which is read-only here.
    env: {GOPATH: /home/agent/go}
when:
  - if: [install]
    config:
      agent:
        packages: [ca-certificates, curl]
        steps:
          # Debian 12's Go is 1.19, which cannot fetch a newer toolchain.
          - env: {VERSION: "{{ version }}"}
            script: |
              if command -v go; then exit 0; fi
              arch=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
              curl --fail --silent --show-error --output /tmp/go.tar.gz "https://dl.google.com/go/go$VERSION.linux-$arch.tar.gz"
              tar -xzof /tmp/go.tar.gz -C /usr/local
              rm /tmp/go.tar.gz
              ln -s ../go/bin/go ../go/bin/gofmt /usr/local/bin/
              go version
