version: 1
description: Searching and downloading from Debian's mirrors, without root
options:
  mirrors:
    type: list
    default: [deb.debian.org, security.debian.org]
    description: The hosts in the image's sources
config:
  egress:
    rules:
      - {allow: ["{{ mirrors }}"], methods: [GET, HEAD]}
  agent:
    # The root file system is read-only, so apt keeps its lists in the home folder.
    # Only the variable selects these settings, so later steps do not get them.
    env: {APT_CONFIG: /etc/apt/postern.conf}
    steps:
      - script: |
          cat >/etc/apt/postern.conf <<END
          Dir::State::Lists "/home/agent/.cache/apt/lists";
          Dir::Cache "/home/agent/.cache/apt";
          // Keeps the present user: even uid 0 cannot become another here.
          APT::Sandbox::User "root";
          END
    files:
      .cache/apt/lists/partial/.keep: ""
      .cache/apt/archives/partial/.keep: ""
