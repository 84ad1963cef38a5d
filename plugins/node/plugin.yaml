version: 1
description: A current Node and npm
options:
  version:
    type: string
    default: current
    pattern: 'current|system|[1-9]\d'
    description: A major version such as 22, or system for the Node of the image or its distribution
config:
  agent:
    packages: [nodejs, npm]
when:
  - if: [not version = system]
    config:
      agent:
        steps:
          # Debian 12 has Node 18. The npm registry has a package with each release of Node.
          - env: {VERSION: "{{ version }}"}
            script: |
              present=$(node --print 'parseInt(process.versions.node)')
              major=$VERSION
              if [ "$VERSION" = current ]; then major=$((present < 20 ? 24 : present)); fi
              if [ "$major" = "$present" ]; then exit 0; fi

              package=node-linux-$(node --print process.arch)
              export npm_config_cache=/tmp/node/cache npm_config_audit=false npm_config_fund=false
              trap 'rm -rf /tmp/node' EXIT
              if ! npm install --prefix /tmp/node --ignore-scripts "$package@$major" ||
                ! "/tmp/node/node_modules/$package/bin/node" --version; then
                echo "Node $major could not be installed, so the image keeps Node $present: see the option version of the plugin node" >&2
                if [ "$VERSION" = current ]; then exit 0; else exit 1; fi
              fi
              # Debian's npm runs only on Debian's Node.
              npm install --global --prefix /usr/local "npm@$((major < 20 ? 10 : 11))"
              install -m 755 "/tmp/node/node_modules/$package/bin/node" /usr/local/bin/node
