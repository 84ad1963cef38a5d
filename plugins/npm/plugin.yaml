version: 1
description: Packages from the npm registry
detect:
  files: [package.json]
options:
  token:
    type: bool
    description: Use NPM_TOKEN, to install private packages
  publish:
    type: bool
    description: Use NPM_TOKEN, and allow publishing with it
  install:
    type: bool
    default: true
    description: Install a current Node and npm when the image is built
config:
  egress:
    rules:
      - allow: ["registry.npmjs.org:443", "registry.yarnpkg.com:443"]
      # Corepack gets Yarn from the first, and `npm audit signatures` its keys from the second.
      - {allow: ["repo.yarnpkg.com:443", "tuf-repo-cdn.sigstore.dev:443"], methods: [GET, HEAD]}
      # node-gyp gets Node's headers here.
      - {allow: ["nodejs.org:443"], methods: [GET, HEAD], paths: ["/dist/**", "/download/release/**"]}
when:
  - if: [install]
    requires: [node]

  - if: [token]
    config: &token
      secrets:
        NPM_TOKEN:
          hosts: [registry.npmjs.org, registry.yarnpkg.com]
          placeholder: npm_postern_placeholder
          headers: [Authorization]
          exclusive: true
      agent:
        # Not ~/.npmrc, which is the user's and would outlast the option.
        env: {NPM_CONFIG_GLOBALCONFIG: /home/agent/.config/npm/postern.npmrc}
        files:
          .config/npm/postern.npmrc: &npmrc |
            //registry.npmjs.org/:_authToken=${NPM_TOKEN}
          # pnpm 11 and later do not read npm's global file.
          .config/pnpm/auth.ini: *npmrc

  - if: [not publish]
    limits:
      - &reads {allow: [registry.npmjs.org, registry.yarnpkg.com], methods: [GET, HEAD]}
      - &audits {allow: [registry.npmjs.org, registry.yarnpkg.com], methods: [POST], paths: ["/-/npm/v1/security/**"]}
      - deny: [registry.npmjs.org, registry.yarnpkg.com]
        reason: the registry can only be read without the option publish

  - if: [publish]
    config: *token
    limits:
      - *reads
      - *audits
      - {allow: [registry.npmjs.org], methods: [PUT, DELETE], paths: ["/-/package/**/dist-tags/*"]}
      - deny: [registry.npmjs.org]
        paths: ["/-/**", "/**/-rev/**"]
        reason: &only_publishes the option publish allows new versions and tags, and no change to tokens, owners or access
        remedy: &by_hand No option allows this. Ask the operator to do it outside the sandbox
      - {allow: [registry.npmjs.org], methods: [PUT]}
      - {deny: [registry.npmjs.org, registry.yarnpkg.com], reason: *only_publishes, remedy: *by_hand}
