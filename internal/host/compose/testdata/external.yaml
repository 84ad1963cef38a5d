version: 1
name: external
network:
  external: my-net
  link_block: 100.100.0.0/16
