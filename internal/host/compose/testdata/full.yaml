version: 1
name: full
agent:
  command: [sh, -c, 'echo "$HOME" ${USER}']
  workspace: work
  mounts: ["data:/data:ro"]
  hide: [.env, keys, keys/inner, absent]
  env: {EDITOR: vim, PRICE: $5, ANSWER: "yes", SIGN: "=", PIP_CERT: /data/pip.pem}
  ports: ["3000", "8080:80"]
  read_only: false
  limits: {memory: 1g, cpus: 1.5, pids: 256}
secrets:
  STRIPE_KEY:
    hosts: [api.stripe.com]
    from: {file: work/keys/inner}
    placeholder: sk_test_$placeholder
egress:
  default: deny
  rules:
    - allow: ["*.npmjs.org"]
network:
  mtu: 1400
