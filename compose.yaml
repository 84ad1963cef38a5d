# Written by Postern from postern.yaml. Change that file, and render again.
services:
  agent:
    image: postern-example-agent
    build:
      context: '.'
      dockerfile: images/Dockerfile
      target: agent
    pull_policy: never
    entrypoint:
      - /.postern/postern
      - init
    working_dir: /workspace
    environment:
      ANTHROPIC_API_KEY: postern-placeholder-anthropic-api-key
      AWS_CA_BUNDLE: /etc/ssl/certs/ca-certificates.crt
      CARGO_HTTP_CAINFO: /etc/ssl/certs/ca-certificates.crt
      CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE: /etc/ssl/certs/ca-certificates.crt
      CODEX_CA_CERTIFICATE: /etc/ssl/certs/ca-certificates.crt
      CURL_CA_BUNDLE: /etc/ssl/certs/ca-certificates.crt
      DENO_CERT: /etc/ssl/certs/ca-certificates.crt
      DENO_TLS_CA_STORE: system,mozilla
      GIT_SSL_CAINFO: /etc/ssl/certs/ca-certificates.crt
      GRPC_DEFAULT_SSL_ROOTS_FILE_PATH: /etc/ssl/certs/ca-certificates.crt
      NIX_SSL_CERT_FILE: /etc/ssl/certs/ca-certificates.crt
      NODE_EXTRA_CA_CERTS: /etc/ssl/certs/ca-certificates.crt
      PIP_CERT: /etc/ssl/certs/ca-certificates.crt
      POSTERN_AGENT: '{"link":{"peer":"agent","index":0,"block":"100.127.0.0/16"}}'
      POSTERN_GIT_EMAIL: ${GIT_AUTHOR_EMAIL:-}
      POSTERN_GIT_NAME: ${GIT_AUTHOR_NAME:-}
      REQUESTS_CA_BUNDLE: /etc/ssl/certs/ca-certificates.crt
      SSL_CERT_FILE: /etc/ssl/certs/ca-certificates.crt
    restart: unless-stopped
    depends_on:
      gateway:
        condition: service_started
    healthcheck:
      test:
        - CMD
        - /.postern/postern
        - ready
      interval: '10s'
      timeout: '5s'
      start_period: '1m0s'
    user: "0:0"
    cap_drop:
      - ALL
    cap_add:
      - CHOWN
      - KILL
      - NET_ADMIN
      - SETGID
      - SETPCAP
      - SETUID
    security_opt:
      - no-new-privileges:true
    read_only: true
    tmpfs:
      - /tmp:rw,nosuid,nodev,exec,mode=1777
      - /run:rw,nosuid,nodev,exec,mode=1777
      - /run/postern:rw,nosuid,nodev,noexec,mode=755,size=32m
    volumes:
      - type: volume
        source: shared
        target: /.postern
        read_only: true
        volume:
          nocopy: true
      - type: volume
        source: home
        target: /home/agent
      - type: bind
        source: './workspace'
        target: /workspace
    networks:
      inside: {}
    dns:
      - '100.127.0.1'
    mem_limit: "4294967296"
    pids_limit: 4096
    ulimits:
      nofile: 20000
    logging:
      driver: json-file
      options:
        max-file: "3"
        max-size: '10m'
  gateway:
    image: postern-example-gateway
    build:
      context: '.'
      dockerfile: images/Dockerfile
      target: gateway
    pull_policy: never
    entrypoint:
      - /usr/local/bin/postern
      - gateway
      - run
    environment:
      POSTERN_CONFIG_0: '{"secrets":{"ANTHROPIC_API_KEY":{"hosts":["api.anthropic.com"],"placeholder":"postern-placeholder-anthropic-api-key","headers":["Authorization","X-Api-Key"],"peers":["agent"]}},"egress":{"default":"allow","limits":{"connections":4096,"dns_per_second":2000,"header_size":262144,"handshake":30000000000,"ask":300000000000}},"dns":{},"link_block":"100.127.0.0/16","log":{"level":"info"}}'
      POSTERN_GATEWAY: '{"links":[{"peer":"agent","index":0,"block":"100.127.0.0/16"}]}'
      POSTERN_SECRET_ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}
    restart: unless-stopped
    healthcheck:
      test:
        - CMD
        - /usr/local/bin/postern
        - gateway
        - health
      interval: '10s'
      timeout: '5s'
      start_period: '1m0s'
    user: "0:0"
    cap_drop:
      - ALL
    cap_add:
      - CHOWN
      - NET_ADMIN
      - NET_RAW
      - SETGID
      - SETPCAP
      - SETUID
    security_opt:
      - no-new-privileges:true
    sysctls:
      net.ipv4.icmp_ratelimit: "0"
      net.ipv4.ip_forward: "0"
    read_only: true
    tmpfs:
      - /run:rw,nosuid,nodev,noexec,mode=755,size=1m
    volumes:
      - type: volume
        source: state
        target: /var/lib/postern
      - type: volume
        source: logins
        target: /var/lib/postern-logins
      - type: volume
        source: shared
        target: /.postern
    networks:
      inside:
        aliases:
          - postern-gateway-for-agent
      outside: {}
    extra_hosts:
      - host.docker.internal:host-gateway
    mem_limit: "3120562176"
    pids_limit: 512
    ulimits:
      nofile: 20000
    logging:
      driver: json-file
      options:
        max-file: "3"
        max-size: '10m'
networks:
  inside:
    driver: bridge
    driver_opts:
      com.docker.network.bridge.inhibit_ipv4: "true"
      com.docker.network.driver.mtu: "65000"
    internal: true
    enable_ipv6: false
  outside:
    driver: bridge
volumes:
  home: {}
  logins: {}
  shared: {}
  state: {}
