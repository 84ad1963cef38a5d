version: 1
description: GitLab for git and glab, for work on branches, issues and merge requests
detect:
  remotes: [gitlab.com]
  env: [GITLAB_TOKEN]
options:
  host:
    type: host
    default: gitlab.com
    description: The GitLab server
  also_push:
    type: list
    description: Further branches that may change, such as develop, or refs such as refs/tags/v*
  delete:
    type: bool
    description: Let git delete the refs that it may push to
  push_options:
    type: bool
    description: Allow git push -o, with which a push can also merge
  merge:
    type: bool
    description: Allow approving, merging and rebasing merge requests
  ci:
    type: bool
    description: Allow starting, retrying and cancelling pipelines and jobs
  releases:
    type: bool
    description: Allow making, changing and deleting releases, which makes tags too
  quick_actions:
    type: list
    pattern: '[\w-]+'
    description: Further quick actions that text may hold, without their slash, such as move
  api_paths:
    type: list
    pattern: '/\S*'
    description: Further REST paths that take any method, such as /api/v4/projects/*/repository/branches
  registry_tokens:
    type: bool
    description: Let the agent get tokens for the container registry and for Conan, which are real credentials
  unrestricted:
    type: bool
    description: Allow all that the token can do, unless read_only, push or repos limits it
  read_only:
    type: bool
    description: Refuse every change
  push:
    type: list
    description: The only branches that may change, such as agent/*, or refs such as refs/tags/v*
  repos:
    type: list
    pattern: '\w[\w.-]*(/\w[\w.-]*)*'
    description: The only projects that may change, as GROUP/NAME and for some tools by number
  mutations:
    type: list
    pattern: '[A-Za-z]\w*'
    description: GraphQL mutations to let through, also under push and repos
  install:
    type: bool
    default: true
    description: Install git-lfs when the image is built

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
      GLAB_SEND_TELEMETRY: "false"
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
    reason: &website SSH is closed, and the website can only be read
    remedy: &use_git No option allows this. Use git over HTTPS, or the API
  - allow: ["{{ host }}"]
    methods: [POST, PUT]
    paths: ["/**/*.git/git-upload-pack", "/**/*.git/git-receive-pack", "/**/*.git/info/lfs/**", "/**/*.git/gitlab-lfs/**"]
  - {deny: ["{{ host }}"], reason: *website, remedy: *use_git}

when:
  - if: [install]
    config: {agent: {packages: [git-lfs]}}
  - if: [host = gitlab.com]
    config:
      egress:
        rules:
          - allow: ["storage.googleapis.com:443"]
            methods: [GET, HEAD]
            paths: ["/gitlab-gprd-lfs-objects/**", "/gitlab-gprd-artifacts/**"]

  # These answer a GET with a new credential.
  - if: [not registry_tokens, not unrestricted]
    limits:
      - deny: ["{{ host }}"]
        paths: ["/jwt/auth*", "/api/**/conan/*/users/authenticate*"]
        reason: it would give the agent a real token; the option registry_tokens allows that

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

  # What git may change, and what the API may: with no options, and under push.
  - if: &by_default [not read_only, not push, not unrestricted]
    limits:
      - allow: ["{{ host }}"]
        push: {created: true, refs: ["{{ also_push }}"], delete: "{{ delete }}", options: "{{ push_options }}"}
        reason: the option also_push adds refs, delete allows deletions, push_options allows -o, and unrestricted allows any push
  - if: &under_push [not read_only, push]
    limits:
      - allow: ["{{ host }}"]
        push: {refs: ["{{ push }}", "{{ also_push }}"], delete: "{{ delete }}", options: "{{ push_options }}"}
        reason: the option push names the refs that may change, delete allows deletions, and push_options allows -o
  - if: *by_default
    limits: &daily_work
      - &mutations
        allow: ["{{ host }}"]
        paths: [/api/graphql]
        graphql: {mutations: ["{{ mutations }}"]}
        reason: use the REST API, or have the mutation listed in the option mutations
      - *reads
      # An approval counts as a merge, since it can set off an automatic one.
      - allow: ["{{ host }}"]
        paths:
          - /api/v4/markdown
          - "{{ if merge }}/api/v4/projects/*/merge_requests/*/merge"
          - "{{ if merge }}/api/v4/projects/*/merge_requests/*/rebase"
          - "{{ if merge }}/api/v4/projects/*/merge_requests/*/*approve"
          - "{{ if merge }}/api/v4/projects/*/merge_requests/*/cancel_merge_when_pipeline_succeeds"
          - "{{ if merge }}/api/v4/projects/*/merge_trains/merge_requests/*"
          - "{{ if releases }}/api/v4/projects/*/releases/**"
          - "{{ api_paths }}"
      # A proxy that decodes %2F could turn a path that is allowed below into one of these.
      - deny: ["{{ host }}"]
        paths:
          - /api/v4/projects/*/merge_requests/*/merge*
          - /api/v4/projects/*/merge_requests/*/rebase*
          - /api/v4/projects/*/repository/branches/**
          - /api/v4/projects/*/repository/files/**
        reason: &only_daily_work >-
          refs change only by git push, and the API changes only issues and merge requests. The options merge, ci and releases
          allow those; api_paths adds any other path, and unrestricted, without push, allows all
      - allow: ["{{ host }}"]
        methods: [POST]
        paths:
          - /api/v4/projects/*/uploads
          - /api/v4/projects/*/ci/lint
          - "{{ if ci }}/api/v4/projects/*/pipeline"
          - "{{ if ci }}/api/v4/projects/*/pipelines/*/*"
          - "{{ if ci }}/api/v4/projects/*/jobs/*/play"
          - "{{ if ci }}/api/v4/projects/*/jobs/*/retry"
          - "{{ if ci }}/api/v4/projects/*/jobs/*/cancel"
          - "{{ if ci }}/api/v4/projects/*/merge_requests/*/pipelines"
      - allow: ["{{ host }}"]
        methods: [POST, PUT]
        paths:
          - /api/v4/projects/*/issues
          - /api/v4/projects/*/issues/*
          - /api/v4/projects/*/issues/*/notes/**
          - /api/v4/projects/*/issues/*/discussions/**
          - /api/v4/projects/*/issues/*/links
          - /api/v4/projects/*/issues/*/award_emoji
          - /api/v4/projects/*/issues/*/*subscribe
          - /api/v4/projects/*/issues/*/todo
          - /api/v4/projects/*/issues/*/*time_estimate
          - /api/v4/projects/*/issues/*/add_spent_time
          - /api/v4/projects/*/merge_requests
          - /api/v4/projects/*/merge_requests/*
          - /api/v4/projects/*/merge_requests/*/notes/**
          - /api/v4/projects/*/merge_requests/*/discussions/**
          - /api/v4/projects/*/merge_requests/*/draft_notes/**
          - /api/v4/projects/*/merge_requests/*/award_emoji
          - /api/v4/projects/*/merge_requests/*/*subscribe
          - /api/v4/projects/*/merge_requests/*/todo
          - /api/v4/projects/*/merge_requests/*/*time_estimate
          - /api/v4/projects/*/merge_requests/*/add_spent_time
        reason: GitLab runs such a line as a quick action; the option merge allows those that merge, and quick_actions adds others by name
        slash_commands:
          allow: [
            assign, unassign, reassign, assign_reviewer, reviewer, unassign_reviewer, remove_reviewer, reassign_reviewer,
            request_review, request_changes, label, labels, unlabel, remove_label, relabel, milestone, remove_milestone,
            iteration, remove_iteration, due, remove_due_date, estimate, remove_estimate, spend, weight, clear_weight,
            close, reopen, draft, ready, title, target_branch, confidential, duplicate, relate, blocks, blocked_by,
            epic, set_parent, cc, todo, done, subscribe, unsubscribe, award, react,
            "{{ if merge }}merge", "{{ if merge }}rebase", "{{ if merge }}approve", "{{ if merge }}unapprove", "{{ if merge }}submit_review",
            "{{ quick_actions }}"]
      - {deny: ["{{ host }}"], paths: ["/api/**"], reason: *only_daily_work}
  - if: *under_push
    limits: *daily_work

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
