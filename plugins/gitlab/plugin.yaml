version: 1
description: GitLab for git and the API, with limits on what may be changed
detect:
  remotes: [gitlab.com]
  env: [GITLAB_TOKEN]
options:
  host:
    type: host
    default: gitlab.com
    description: The GitLab server
  read_only:
    type: bool
    description: Refuse every change
  push:
    type: list
    description: The only branches that may change, such as agent/*, or refs such as refs/tags/v*
  repos:
    type: list
    pattern: '\w[\w.-]*(/\w[\w.-]*)*'
    description: The only projects that may change, as GROUP/NAME; list the number too for a tool that uses it
  mutations:
    type: list
    pattern: '[A-Za-z]\w*'
    description: GraphQL mutations to let through in spite of push and repos

config:
  secrets:
    GITLAB_TOKEN:
      hosts: ["{{ host }}"]
      placeholder: glpat-postern-placeholder
      headers: [Authorization, Private-Token, Job-Token, Deploy-Token]
      query: [private_token, access_token, job_token]
      exclusive: true
  agent:
    env:
      GITLAB_HOST: "{{ host }}"
    git:
      - {key: "url.https://{{ host }}/.insteadOf", value: "git@{{ host | hostname }}:"}
      - {key: "url.https://{{ host }}/.insteadOf", value: "ssh://git@{{ host | hostname }}/"}
      - key: credential.https://{{ host }}.helper
        value: '!f() { echo username=oauth2; echo "password=$GITLAB_TOKEN"; }; f'

# Each list of limits is passed on its own, so the options combine. A project's path
# has any depth, so the API and the website are refused before git's paths are allowed.
limits:
  - {allow: ["{{ host }}"], paths: ["/api/**"]}
  - &reads {allow: ["{{ host }}"], methods: [GET, HEAD]}
  - deny: ["{{ host }}"]
    paths: ["/**/-/**"]
    reason: &website the website can only be read; use git over HTTPS, or the API
  - allow: ["{{ host }}"]
    methods: [POST, PUT]
    paths: ["/**/*.git/git-upload-pack", "/**/*.git/git-receive-pack", "/**/*.git/info/lfs/**", "/**/*.git/gitlab-lfs/**"]
  - {deny: ["{{ host }}"], reason: *website}

when:
  - if: [read_only]
    limits:
      - allow: ["{{ host }}"]
        paths: [/api/graphql]
        graphql: {mutations: []}
        reason: &only_reads GitLab is read-only here (the option read_only)
      - *reads
      - {deny: ["{{ host }}"], paths: ["/api/**"], reason: *only_reads}
      - {allow: ["{{ host }}"], paths: ["/**/git-receive-pack"], push: {refs: []}, reason: *only_reads}
      - &fetches {allow: ["{{ host }}"], methods: [POST], paths: ["/**/git-upload-pack", "/**/info/lfs/objects/batch"]}
      - {deny: ["{{ host }}"], reason: *only_reads}

  - if: [push]
    limits:
      - &mutations
        allow: ["{{ host }}"]
        paths: [/api/graphql]
        graphql: {mutations: ["{{ mutations }}"]}
        reason: the options push and repos refuse mutations; use the REST API, or have it listed in the option mutations
      - *reads
      # A merge request cannot be edited or commented on: such text may hold /merge.
      - allow: ["{{ host }}"]
        methods: [POST]
        paths: ["/api/v4/projects/*/merge_requests", "/api/v4/projects/*/issues", "/api/v4/projects/*/issues/*/notes"]
      - {allow: ["{{ host }}"], methods: [PUT], paths: ["/api/v4/projects/*/issues/*"]}
      - deny: ["{{ host }}"]
        paths: ["/api/**"]
        reason: under the option push, refs change only by git push, and the API only opens merge requests and works on issues
      - allow: ["{{ host }}"]
        push: {refs: ["{{ push }}"]}
        reason: the option push names the refs that may change

  - if: [repos]
    limits:
      - *mutations
      - *reads
      # The work in a project. Its settings, tokens, hooks, forks and transfer reach beyond it.
      - allow: ["{{ host }}"]
        paths:
          - /api/v4/projects/{{ repos | urlencode }}/issues/**
          - /api/v4/projects/{{ repos | urlencode }}/labels/**
          - /api/v4/projects/{{ repos | urlencode }}/merge_requests/**
          - /api/v4/projects/{{ repos | urlencode }}/milestones/**
          - /api/v4/projects/{{ repos | urlencode }}/pipeline
          - /api/v4/projects/{{ repos | urlencode }}/pipelines/**
          - /api/v4/projects/{{ repos | urlencode }}/releases/**
          - /api/v4/projects/{{ repos | urlencode }}/repository/**
      - deny: ["{{ host }}"]
        paths: ["/api/**"]
        reason: &only_repos only the projects in the option repos may change, named as they are spelled there, and not their settings
      - allow: ["{{ host }}"]
        paths: ["/**/git-receive-pack"]
        push: {repos: ["{{ repos }}"], refs: ["refs/*"], delete: true, options: true}
        reason: the option repos names those that may change
      - *fetches
      - {allow: ["{{ host }}"], paths: ["/{{ repos }}.git/info/lfs/**", "/{{ repos }}.git/gitlab-lfs/**"]}
      - {deny: ["{{ host }}"], reason: *only_repos}
