version: 1
description: GitHub for git and gh, for work on branches, issues and pull requests
detect:
  remotes: [github.com]
  env: [GITHUB_TOKEN]
options:
  token:
    type: bool
    default: true
    description: Use GITHUB_TOKEN; without it, only what is public can be read
  app_id:
    type: string
    pattern: '[\w.]+'
    description: A GitHub App to act as, with the key in GITHUB_APP_PRIVATE_KEY, in place of your own token
  app_repos:
    type: list
    pattern: '[\w-]+/[\w.-]+'
    description: The only repositories that the app's token is for, as OWNER/NAME
  app_permissions:
    type: list
    pattern: '[a-z_]+:(read|write|admin)'
    description: The only permissions that the app's token has, such as contents:write
  app_installation:
    type: int
    description: The app's installation, if it has several and app_repos is not given
  also_push:
    type: list
    description: Further branches that may change, such as develop, or refs such as refs/tags/v*
  delete:
    type: bool
    description: Let git delete the refs that it may push to
  merge:
    type: bool
    description: Allow approving and merging pull requests, and updating their branches
  ci:
    type: bool
    description: Allow starting, rerunning and cancelling workflows
  releases:
    type: bool
    description: Allow making, changing and deleting releases, which makes tags too
  api_paths:
    type: list
    pattern: '/\S*'
    description: Further REST paths that take any method, such as /repos/acme/shop/forks
  unrestricted:
    type: bool
    description: Allow all that the token can do, unless read_only, push, repos or read_repos limits it
  read_only:
    type: bool
    description: Refuse every change
  push:
    type: list
    description: The only branches that may change, such as agent/*, or refs such as refs/tags/v*
  repos:
    type: list
    pattern: &repo '[\w-]+/([\w.-]+|\*)'
    description: The only repositories that may change, as OWNER/NAME or OWNER/*
  read_repos:
    type: list
    pattern: *repo
    description: The only repositories that may be read, besides those in repos; closes GraphQL
  mutations:
    type: list
    pattern: '[A-Za-z]\w*'
    description: Further GraphQL mutations to let through, also under push and repos, such as createDiscussion
  lfs:
    type: bool
    default: true
    description: Allow the hosts of Git LFS
  install:
    type: bool
    default: true
    description: Install gh when the image is built, unless the image has it; with lfs, also git-lfs
  version:
    type: string
    default: 2.90.0
    pattern: '\d+\.\d+\.\d+'
    description: The release of gh to install, such as 2.90.0

config:
  agent:
    env:
      GH_NO_UPDATE_NOTIFIER: "1"
    git:
      - {key: "url.https://github.com/.insteadOf", value: "git@github.com:"}
      - {key: "url.https://github.com/.insteadOf", value: "ssh://git@github.com/"}
  egress:
    rules:
      - allow: ["github.com:443", "api.github.com:443"]
      - allow: [
          "raw.githubusercontent.com:443", "codeload.github.com:443", "objects.githubusercontent.com:443", "release-assets.githubusercontent.com:443",
          "patch-diff.githubusercontent.com:443", "media.githubusercontent.com:443"]
        methods: [GET, HEAD]

# Each list of limits is passed on its own, so the options combine. Each names what
# may pass and refuses the rest, so an endpoint that GitHub adds starts closed.
limits:
  - {allow: [github.com, raw.githubusercontent.com], methods: [GET, HEAD]}
  - {allow: [github.com], methods: [POST], paths: ["/*/*/git-upload-pack", "/*/*/git-receive-pack", "/*/*/info/lfs/**"]}
  - deny: [github.com, raw.githubusercontent.com]
    reason: SSH is closed, and the website can only be read
    remedy: No option allows this. Use git over HTTPS, or the API

when:
  - if: [install]
    config:
      agent:
        packages: [ca-certificates, curl, git]
        steps:
          # Debian's gh asks for fields that GitHub has removed, so `gh pr view` fails.
          - env: {VERSION: "{{ version }}"}
            script: |
              if command -v gh; then exit 0; fi
              release=gh_${VERSION}_linux_$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
              curl --fail --silent --show-error --location --output /tmp/gh.tar.gz "https://github.com/cli/cli/releases/download/v$VERSION/$release.tar.gz"
              tar -xzof /tmp/gh.tar.gz -C /usr/local --strip-components 1 "$release/bin/gh"
              rm /tmp/gh.tar.gz
              gh --version
  - if: [install, lfs]
    config: {agent: {packages: [git-lfs]}}

  - if: [token]
    config:
      secrets:
        GITHUB_TOKEN:
          hosts: [github.com, api.github.com, uploads.github.com, raw.githubusercontent.com]
          placeholder: ghp_postern_placeholder
          headers: [Authorization]
          exclusive: true
      agent:
        git:
          - key: credential.https://github.com.helper
            value: '!f() { echo username=x-access-token; echo "password=$GITHUB_TOKEN"; }; f'

  - if: [token, app_id]
    config:
      secrets:
        GITHUB_TOKEN:
          github_app:
            app_id: "{{ app_id }}"
            installation: "{{ app_installation }}"
            private_key: {env: GITHUB_APP_PRIVATE_KEY}
  # Without app_id these two are an error, and not a limit that is silently missing.
  - if: [token, app_repos]
    config: {secrets: {GITHUB_TOKEN: {github_app: {repos: ["{{ app_repos }}"]}}}}
  - if: [token, app_permissions]
    config: {secrets: {GITHUB_TOKEN: {github_app: {permissions: ["{{ app_permissions }}"]}}}}

  - if: [lfs]
    config:
      egress:
        rules:
          - {allow: ["github-cloud.githubusercontent.com:443", "github-cloud.s3.amazonaws.com:443"], methods: [GET, HEAD]}
  - if: [lfs, token, not read_only]
    config:
      egress:
        rules:
          - {allow: ["github-cloud.s3.amazonaws.com:443"], methods: [PUT]}
          - {allow: ["lfs.github.com:443"], methods: [POST]}

  - if: [read_only]
    limits: &read_only
      - allow: [github.com]
        paths: ["/*/*/git-receive-pack"]
        push: {refs: []}
        reason: &only_reads GitHub is read-only here (the option read_only, read_repos without repos, or no token)
      - {allow: [api.github.com], paths: [/graphql], graphql: {mutations: []}, reason: *only_reads}
      - &reads {allow: [github.com, api.github.com], methods: [GET, HEAD]}
      - {allow: [github.com], methods: [POST], paths: ["/*/*/git-upload-pack", "/*/*/info/lfs/objects/batch"]}
      - &markdown {allow: [api.github.com], methods: [POST], paths: [/markdown, /markdown/raw]}
      - {deny: [github.com, api.github.com, uploads.github.com], reason: *only_reads}
      - {deny: [github-cloud.s3.amazonaws.com, lfs.github.com], methods: [PUT, POST], reason: *only_reads}
  # With no token of ours, nothing would refuse someone else's.
  - if: [not token]
    limits: *read_only
  - if: [read_repos, not repos]
    limits: *read_only

  # What git may change, and what the API may: with no options, and under push.
  - if: &by_default [token, not read_only, not push, not unrestricted]
    limits:
      - allow: [github.com]
        push: {created: true, refs: ["{{ also_push }}"], delete: "{{ delete }}"}
        reason: the option also_push adds refs, delete allows deletions, and unrestricted allows any push
  - if: &under_push [token, not read_only, push]
    limits:
      - allow: [github.com]
        push: {refs: ["{{ push }}", "{{ also_push }}"], delete: "{{ delete }}"}
        reason: the option push names the refs that may change, and delete allows deletions
  - if: *by_default
    limits: &daily_work
      # An approval counts as a merge, since it can set off an automatic one.
      - allow: [api.github.com]
        paths: [/graphql]
        reason: only issues and pull requests may change; the option merge allows approving and merging, and mutations adds others by name
        graphql:
          deny_values: ["{{ if not merge }}{{ if not mutations = addPullRequestReview }}APPROVE"]
          mutations: [
            createIssue, updateIssue, updateIssueIssueType, closeIssue, reopenIssue, addComment, updateIssueComment,
            addSubIssue, removeSubIssue, addBlockedBy, removeBlockedBy, addProjectV2ItemById,
            createPullRequest, updatePullRequest, closePullRequest, reopenPullRequest,
            markPullRequestReadyForReview, convertPullRequestToDraft, requestReviews, requestReviewsByLogin,
            addPullRequestReview, submitPullRequestReview, addPullRequestReviewThread, addPullRequestReviewThreadReply,
            updatePullRequestReviewComment, resolveReviewThread, unresolveReviewThread,
            addLabelsToLabelable, removeLabelsFromLabelable, addReaction, removeReaction,
            addAssigneesToAssignable, removeAssigneesFromAssignable, replaceActorsForAssignable,
            "{{ if merge }}mergePullRequest", "{{ if merge }}updatePullRequestBranch",
            "{{ if merge }}enablePullRequestAutoMerge", "{{ if merge }}disablePullRequestAutoMerge",
            "{{ if merge }}enqueuePullRequest", "{{ if merge }}dequeuePullRequest",
            "{{ mutations }}"]
      - *reads
      - &encoded_repo
        deny: [api.github.com, uploads.github.com]
        paths: ["/repos/*%2F*/**", "/repos/*%25*/**", "/repos/*/*%2F*/**", "/repos/*/*%25*/**"]
        reason: &encoded an encoded slash could make this another route
      - allow: [api.github.com, uploads.github.com]
        paths: [/markdown, /markdown/raw, "/repos/*/*/issues/*/labels/*", "{{ if releases }}/repos/*/*/releases/**", "{{ api_paths }}"]
      - {deny: [api.github.com], paths: ["/**/*%2F*/**", "/**/*%25*/**"], reason: *encoded}
      - allow: [api.github.com]
        methods: [POST]
        paths:
          - /repos/*/*/issues
          - /repos/*/*/issues/*/comments
          - /repos/*/*/issues/*/reactions
          - /repos/*/*/issues/*/sub_issues
          - /repos/*/*/issues/comments/*/reactions
          - /repos/*/*/pulls
          - /repos/*/*/pulls/*/comments
          - /repos/*/*/pulls/*/comments/*/replies
          - /repos/*/*/pulls/comments/*/reactions
          - "{{ if merge }}/repos/*/*/pulls/*/reviews"
          - "{{ if merge }}/repos/*/*/pulls/*/reviews/*/events"
          - "{{ if ci }}/repos/*/*/actions/jobs/*/rerun"
          - "{{ if ci }}/repos/*/*/actions/runs/*/*cancel"
          - "{{ if ci }}/repos/*/*/actions/runs/*/rerun*"
          - "{{ if ci }}/repos/*/*/actions/workflows/*/dispatches"
      - allow: [api.github.com]
        methods: [PATCH]
        paths: ["/repos/*/*/issues/*", "/repos/*/*/issues/comments/*", "/repos/*/*/pulls/*", "/repos/*/*/pulls/comments/*"]
      - allow: [api.github.com]
        methods: [POST, PUT, DELETE]
        paths:
          - /repos/*/*/issues/*/labels
          - /repos/*/*/issues/*/assignees
          - /repos/*/*/pulls/*/requested_reviewers
          - "{{ if merge }}/repos/*/*/pulls/*/merge"
          - "{{ if merge }}/repos/*/*/pulls/*/update-branch"
      - allow: [api.github.com]
        methods: [POST]
        paths: ["/repos/*/*/pulls/*/reviews", "/repos/*/*/pulls/*/reviews/*/events"]
        fields: {event: [COMMENT, REQUEST_CHANGES]}
        reason: a review's event must be COMMENT or REQUEST_CHANGES; the option merge allows approving
      - deny: [api.github.com, uploads.github.com]
        reason: >-
          refs change only by git push, and the API changes only issues and pull requests. The options merge, ci and releases
          allow those; api_paths adds any other path, and unrestricted, without push, allows all
  - if: *under_push
    limits: *daily_work

  - if: [repos]
    limits:
      - allow: [github.com]
        paths: ["/*/*/git-receive-pack"]
        push: {repos: ["{{ repos }}"], refs: ["refs/*"], delete: true, options: true}
        reason: the option repos names those that may change
      - allow: [api.github.com]
        paths: [/graphql]
        graphql: {mutations: ["{{ mutations }}"]}
        reason: a mutation does not show its repository, so the option repos refuses it; use the REST API (gh api repos/OWNER/NAME/...), or have it listed in the option mutations
      - *reads
      - *markdown
      - allow: [github.com]
        methods: [POST]
        paths: ["/*/*/git-upload-pack", "/{{ repos }}/info/lfs/**", "/{{ repos }}.git/info/lfs/**"]
      - *encoded_repo
      # The work in a repository. Its settings, keys, hooks, forks and transfer reach beyond it.
      - allow: [api.github.com, uploads.github.com]
        paths:
          - /repos/{{ repos }}/actions/jobs/*/rerun
          - /repos/{{ repos }}/actions/runs/*/cancel
          - /repos/{{ repos }}/actions/runs/*/rerun*
          - /repos/{{ repos }}/actions/workflows/*/dispatches
          - /repos/{{ repos }}/comments/**
          - /repos/{{ repos }}/commits/*/comments
          - /repos/{{ repos }}/contents/**
          - /repos/{{ repos }}/dispatches
          - /repos/{{ repos }}/git/**
          - /repos/{{ repos }}/issues/**
          - /repos/{{ repos }}/labels/**
          - /repos/{{ repos }}/merge-upstream
          - /repos/{{ repos }}/merges
          - /repos/{{ repos }}/milestones/**
          - /repos/{{ repos }}/pulls/**
          - /repos/{{ repos }}/releases/**
          - /repos/{{ repos }}/statuses/*
      - deny: [github.com, api.github.com, uploads.github.com]
        reason: only the repositories in the option repos may change, named as they are spelled there, and not their settings

  - if: [read_repos]
    limits:
      - allow: [github.com, raw.githubusercontent.com, codeload.github.com]
        paths: ["/{{ read_repos }}/**", "/{{ read_repos }}.git/**", "/{{ repos }}/**", "/{{ repos }}.git/**"]
      - allow: [patch-diff.githubusercontent.com, media.githubusercontent.com]
        paths: ["/*/{{ read_repos }}/**", "/*/{{ repos }}/**"]
      - allow: [api.github.com, uploads.github.com]
        paths: ["/repos/{{ read_repos }}/**", "/repos/{{ repos }}/**"]
      - {allow: [api.github.com], methods: [GET, HEAD], paths: [/, /user, /rate_limit]}
      - deny: [
          github.com, api.github.com, uploads.github.com, raw.githubusercontent.com, codeload.github.com,
          patch-diff.githubusercontent.com, media.githubusercontent.com]
        reason: only the repositories in the options read_repos and repos can be reached, by git and by /repos/OWNER/NAME; GraphQL and search are closed
