package plugins_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/contract"
)

// each returns a table with the lines of rows, each set in format.
func each(format, rows string) (table string) {
	for _, row := range lines(rows) {
		table += "\n" + fmt.Sprintf(format, strings.TrimSpace(row))
	}
	return table
}

// inRepo returns a table of "METHOD PATH" rows, with the paths under prefix.
func inRepo(outcome, prefix, rows string) string {
	return strings.ReplaceAll(each(outcome+" %s", rows), " /", " "+prefix+"/")
}

func mutations(outcome, endpoint, names string) string {
	return each(outcome+" POST "+endpoint+" | graphql mutation { %s(input: {}) { id } }", strings.ReplaceAll(names, " ", "\n"))
}

const (
	refused, badPush, badMutation, badField = "request_not_allowed", "push_not_allowed", "graphql_not_allowed", "field_not_allowed"

	githubShop, githubGraphQL = "api.github.com/repos/acme/shop", "api.github.com/graphql"

	githubReads = `
		pass GET github.com/other/lib.git/info/refs?service=git-upload-pack
		pass POST github.com/other/lib.git/git-upload-pack
		pass GET api.github.com/repositories/1/issues?page=2
		pass POST api.github.com/markdown
		pass POST api.github.com/graphql | graphql { viewer { login } }
		pass GET codeload.github.com/other/lib/tar.gz/main
		request_not_allowed POST github.com/login/device/code`
	githubTalk = `
		POST /issues
		PATCH /issues/1
		POST /issues/1/comments
		DELETE /issues/1/labels/bug
		POST /pulls
		PATCH /pulls/1
		DELETE /issues/1/labels/kind%2Fbug
		POST /pulls/1/reviews | form event=REQUEST_CHANGES
		POST /pulls/1/comments/2/replies`
	githubRefs = `
		PUT /contents/README.md
		DELETE /contents/issues
		POST /git/refs
		PATCH /git/refs/heads/main
		DELETE /git/refs/heads/main
		POST /merges
		POST /merge-upstream
		PUT /pulls/1/merge
		PUT /pulls/1/update-branch
		POST /releases
		POST /dispatches
		POST /statuses/0a
		POST /actions/workflows/ci.yml/dispatches
		POST /actions/runs/1/rerun`
	githubSettings = `
		PATCH /
		DELETE /
		POST /branches/main/rename
		DELETE /branches/main/protection
		POST /rulesets
		POST /keys
		POST /hooks
		PUT /collaborators/someone
		PUT /actions/secrets/NAME
		POST /actions/runners/registration-token
		POST /forks
		POST /transfer
		POST /generate
		POST /an-endpoint-of-next-year`
	githubElsewhere = `
		request_not_allowed PUT api.github.com/repositories/1/contents/README.md
		request_not_allowed POST api.github.com/gists
		request_not_allowed POST api.github.com/user/keys
		request_not_allowed POST api.github.com/user/repos
		request_not_allowed POST api.github.com/repos/acme/shop/issues/../keys
		request_not_allowed PUT api.github.com/repos/acme/shop%2Fcollaborators/issues
		request_not_allowed GET api.github.com/repos/acme/shop | X-HTTP-Method-Override: DELETE`
	githubRefMutations = "mergePullRequest enablePullRequestAutoMerge enqueuePullRequest updatePullRequestBranch revertPullRequest " +
		"createCommitOnBranch createRef updateRef updateRefs deleteRef mergeBranch createLinkedBranch " +
		"updateRepository deleteBranchProtectionRule"
)

func TestGitHubCredentials(t *testing.T) {
	wantCalls(t, "github: {unrestricted: true, lfs: false}", githubReads+inRepo("pass", githubShop, githubRefs+githubSettings)+
		mutations("pass", githubGraphQL, githubRefMutations)+`
		pass GET api.github.com/user | Authorization: token $GITHUB_TOKEN
		pass POST github.com/acme/shop.git/git-receive-pack | Authorization: basic(x-access-token:$GITHUB_TOKEN) | push refs/heads/main
		pass POST uploads.github.com/repos/acme/shop/releases/1/assets | Authorization: Bearer $GITHUB_TOKEN
		pass GET raw.githubusercontent.com/acme/shop/main/a | Authorization: token $GITHUB_TOKEN
		anon HEAD release-assets.githubusercontent.com/a?sig=x | Authorization: token $GITHUB_TOKEN
		anon GET objects.githubusercontent.com/a?sig=x | Authorization: token $GITHUB_TOKEN
		anon GET codeload.github.com/acme/shop/zip/main | Authorization: token $GITHUB_TOKEN
		foreign_credential POST api.github.com/gists | Authorization: token ghp_theirs
		request_not_allowed PUT objects.githubusercontent.com/a
		host_not_allowed PUT github-cloud.s3.amazonaws.com/a
		host_not_allowed GET gist.github.com/`)
	wantCalls(t, "github: true", `
		anon GET patch-diff.githubusercontent.com/raw/acme/shop/pull/1.diff | Authorization: token $GITHUB_TOKEN
		anon GET media.githubusercontent.com/media/acme/shop/main/a.bin | Authorization: token $GITHUB_TOKEN
		pass POST github.com/acme/shop.git/info/lfs/objects/batch | Authorization: basic(x-access-token:$GITHUB_TOKEN)
		pass PUT github-cloud.s3.amazonaws.com/a | Authorization: AWS4-HMAC-SHA256 Signature=x
		pass POST lfs.github.com/acme/shop/objects/0a/verify | Authorization: RemoteAuth x
		anon GET github-cloud.githubusercontent.com/a | Authorization: token $GITHUB_TOKEN`)
}

func TestGitHubsLFSWorksBesideAnAWSKey(t *testing.T) {
	const signed = ".s3.amazonaws.com/a | Authorization: AWS4-HMAC-SHA256 Signature=x"
	wantCalls(t, "aws: true, github: true", "pass PUT github-cloud"+signed+"\nforeign_credential PUT theirs"+signed)
	wantCalls(t, "aws: true, github: {lfs: false}", "foreign_credential PUT github-cloud"+signed)
}

func TestWhatNoOptionAllowsDoesNotSendYouToTheOptions(t *testing.T) {
	const says = " | says No option allows this"
	wantCalls(t, "github: {unrestricted: true}, gitlab: {unrestricted: true}, npm: {publish: true}, cargo: {token: true}, pypi: {token: true}, slack: true", `
		request_not_allowed POST github.com/settings/keys`+says+`
		request_not_allowed POST gitlab.com/users/sign_in`+says+`
		request_not_allowed POST gitlab.com/acme/shop/-/hooks`+says+`
		request_not_allowed POST registry.npmjs.org/-/npm/v1/tokens`+says+`
		request_not_allowed DELETE registry.npmjs.org/shop`+says+`
		request_not_allowed DELETE crates.io/api/v1/crates/shop/1.0.0/yank`+says+`
		request_not_allowed POST upload.pypi.org/manage`+says+`
		request_not_allowed POST slack.com/signin`+says)
}

func TestGitHubReadOnly(t *testing.T) {
	for _, options := range []string{"read_only: true, push: [main], mutations: [addComment]", "token: false"} {
		wantCalls(t, "github: {lfs: true, "+options+"}", githubReads+githubElsewhere+
			inRepo(refused, githubShop, githubTalk+githubRefs+githubSettings)+mutations(badMutation, githubGraphQL, "addComment "+githubRefMutations)+`
			push_not_allowed POST github.com/acme/shop.git/git-receive-pack | push refs/heads/main | says read-only
			pass GET github-cloud.githubusercontent.com/a
			request_not_allowed PUT github-cloud.s3.amazonaws.com/a`)
	}
}

func TestGitHubStaysReadOnlyUnderTheDefaultAllow(t *testing.T) {
	for _, options := range []string{"read_only: true", "read_repos: [acme/shop]"} {
		wantCallsUnder(t, "github: {"+options+"}", "{default: allow}", inRepo(refused, githubShop, githubTalk+githubRefs+githubSettings)+`
			pass GET api.github.com/repos/acme/shop
			push_not_allowed POST github.com/acme/shop.git/git-receive-pack | push refs/heads/main
			request_not_allowed PUT github-cloud.s3.amazonaws.com/a
			request_not_allowed POST lfs.github.com/acme/shop/objects/0a/verify`)
	}
}

func TestGitLabsPortIsNotSSHs(t *testing.T) {
	cfg, err := config.Parse([]byte("{version: 1, plugins: {gitlab: {host: 'git.corp.test:8443'}}}"), config.FileName)
	if want := (contract.GitSetting{Key: "url.https://git.corp.test:8443/.insteadOf", Value: "git@git.corp.test:"}); err != nil || cfg.Agent.Git[0] != want {
		t.Errorf("got %+v, %v", cfg, err)
	}
}

// ghMutations are those that gh sends to open, edit, comment on, review and close issues and pull requests.
const ghMutations = "createIssue updateIssue updateIssueIssueType closeIssue reopenIssue addComment updateIssueComment addSubIssue addBlockedBy " +
	"createPullRequest updatePullRequest closePullRequest reopenPullRequest markPullRequestReadyForReview convertPullRequestToDraft " +
	"requestReviews requestReviewsByLogin addPullRequestReview addLabelsToLabelable removeLabelsFromLabelable replaceActorsForAssignable addProjectV2ItemById"

const (
	githubPush    = "POST github.com/acme/shop.git/git-receive-pack | "
	githubApprove = "POST api.github.com/graphql | graphql mutation { addPullRequestReview(input: {event: APPROVE}) { id } }"
)

var githubDailyWork = githubReads + githubElsewhere + inRepo("pass", githubShop, githubTalk) + inRepo(refused, githubShop, githubRefs+githubSettings) +
	mutations("pass", githubGraphQL, ghMutations) + mutations(badMutation, githubGraphQL, githubRefMutations+" deleteIssue transferIssue aMutationOfNextYear") + `
	graphql_not_allowed ` + githubApprove + ` | says option merge
	field_not_allowed POST api.github.com/repos/acme/shop/pulls/1/reviews | form event=APPROVE | says option merge
	field_not_allowed POST api.github.com/repos/acme/shop/pulls/1/reviews/2/events | form event=APPROVE
	request_not_allowed DELETE api.github.com/repos/acme/shop | says api_paths
	request_not_allowed DELETE api.github.com/repos/acme/shop/issues/comments/1
	request_not_allowed PATCH api.github.com/repos/acme/shop%2Fgit%2Frefs%2Fheads/issues/1 | says encoded slash
	request_not_allowed DELETE api.github.com/repos/acme/shop/issues/1/labels/..%2F..%2F..
	request_not_allowed POST uploads.github.com/repos/acme/shop/releases/1/assets | says releases`

// A rule of the user's own lifts no limit.
var anyEgress = []string{"{default: deny}", `{default: allow, rules: [{allow: [github.com, "*.github.com", gitlab.com]}]}`}

func TestGitHubAllowsDailyWorkAndNoMore(t *testing.T) {
	for _, egress := range anyEgress {
		wantCallsUnder(t, "github: true", egress, githubDailyWork+`
			pass `+githubPush+`create refs/heads/fix
			push_not_allowed `+githubPush+`push refs/heads/main | says also_push
			push_not_allowed `+githubPush+`create refs/tags/v1
			push_not_allowed `+githubPush+`delete refs/heads/fix | says delete allows`)
	}
}

func TestGitHubPush(t *testing.T) {
	for _, egress := range anyEgress {
		wantCallsUnder(t, `github: {push: ["agent/*"], mutations: [createDiscussion], unrestricted: true}`, egress,
			githubDailyWork+mutations("pass", githubGraphQL, "createDiscussion")+`
			pass `+githubPush+`push refs/heads/agent/fix
			push_not_allowed `+githubPush+`create refs/heads/fix
			push_not_allowed `+githubPush+`delete refs/heads/agent/fix
			push_not_allowed `+githubPush+`push refs/heads/main | says option push
			push_not_allowed POST github.com/acme/shop/git-receive-pack | push refs/tags/agent/v1`)
	}
}

// wantEachOpensItsOwn checks that each option lets its own calls through, and none of the
// others'. A call is written with the code that refuses it.
func wantEachOpensItsOwn(t *testing.T, plugin, never string, calls map[string]string) {
	t.Helper()
	for option := range calls {
		table := never
		for other, rows := range calls {
			for _, row := range lines(rows) {
				if _, call, _ := strings.Cut(strings.TrimSpace(row), " "); other == option {
					row = "pass " + call
				}
				table += "\n" + row
			}
		}
		wantCalls(t, plugin+": {"+option+"}", table)
	}
}

func TestGitHubsOptionsWidenByName(t *testing.T) {
	wantEachOpensItsOwn(t, "github", githubElsewhere+"\npush_not_allowed "+githubPush+"push refs/heads/main", map[string]string{
		"merge: true": inRepo(refused, githubShop, "PUT /pulls/1/merge\nPUT /pulls/1/update-branch") +
			inRepo(badField, githubShop, "POST /pulls/1/reviews | form event=APPROVE") + "\ngraphql_not_allowed " + githubApprove +
			mutations(badMutation, githubGraphQL, "mergePullRequest enablePullRequestAutoMerge enqueuePullRequest updatePullRequestBranch"),
		"ci: true":       inRepo(refused, githubShop, "POST /actions/workflows/ci.yml/dispatches\nPOST /actions/runs/1/rerun-failed-jobs\nPOST /actions/runs/1/cancel"),
		"releases: true": inRepo(refused, githubShop, "POST /releases") + inRepo(refused, "uploads.github.com/repos/acme/shop", "POST /releases/1/assets"),
		"api_paths: ['/repos/acme/shop/contents/**']": inRepo(refused, githubShop, "PUT /contents/docs%2Fa.md"),
		"mutations: [createDiscussion]":               mutations(badMutation, githubGraphQL, "createDiscussion"),
		"also_push: [develop, 'refs/tags/v*']":        each(badPush+" "+githubPush+"%s", "push refs/heads/develop\ncreate refs/tags/v1"),
		"also_push: [old], delete: true":              badPush + " " + githubPush + "delete refs/heads/old",
	})
	wantCalls(t, "github: {push: [a], mutations: [addPullRequestReview]}", "pass "+githubApprove)
}

func TestGitHubRepos(t *testing.T) {
	wantCalls(t, `github: {repos: [acme/shop]}`, inRepo("pass", githubShop, githubTalk)+inRepo(refused, githubShop, githubRefs)+`
		pass POST github.com/acme/shop.git/git-receive-pack | create refs/heads/fix
		push_not_allowed POST github.com/acme/shop.git/git-receive-pack | push refs/heads/main | says also_push
		push_not_allowed POST github.com/acme/other.git/git-receive-pack | create refs/heads/fix | says option repos`)
	wantCalls(t, `github: {unrestricted: true, repos: [acme/shop, "mine/*"], mutations: [addComment]}`, githubReads+githubElsewhere+
		inRepo("pass", githubShop, githubTalk+githubRefs)+inRepo(refused, githubShop, githubSettings)+
		inRepo(refused, githubShop+"ping", githubTalk+githubRefs)+
		mutations("pass", githubGraphQL, "addComment")+mutations(badMutation, githubGraphQL, "createPullRequest "+githubRefMutations)+`
		pass POST github.com/acme/shop.git/git-receive-pack | push refs/heads/main push-options
		pass POST github.com/mine/any/git-receive-pack | push refs/tags/v1
		push_not_allowed POST github.com/acme/other.git/git-receive-pack | push refs/heads/main | says option repos
		pass POST github.com/acme/shop.git/info/lfs/objects/batch
		request_not_allowed POST github.com/acme/other.git/info/lfs/objects/batch
		pass PUT api.github.com/repos/mine/any/contents/docs%2Fa.md
		request_not_allowed PUT api.github.com/repos/mine/any%2Fcollaborators/issues
		request_not_allowed POST api.github.com/repos/acme/shop/issues/../../other/issues
		pass POST uploads.github.com/repos/acme/shop/releases/1/assets
		request_not_allowed POST uploads.github.com/repos/acme/other/releases/1/assets`)
	wantCalls(t, `github: {repos: [acme/shop], push: ["agent/*"], mutations: [createPullRequest]}`,
		inRepo("pass", githubShop, githubTalk)+inRepo(refused, githubShop, githubRefs)+
			mutations("pass", githubGraphQL, "createPullRequest")+mutations(badMutation, githubGraphQL, "addComment")+`
		pass POST github.com/acme/shop.git/git-receive-pack | push refs/heads/agent/fix
		push_not_allowed POST github.com/acme/shop.git/git-receive-pack | push refs/heads/main
		push_not_allowed POST github.com/acme/other.git/git-receive-pack | push refs/heads/agent/fix`)
}

func TestGitHubReadRepos(t *testing.T) {
	wantCalls(t, "github: {repos: [acme/shop], read_repos: [acme/lib]}", `
		pass POST github.com/acme/lib.git/git-upload-pack
		pass GET github.com/acme/shop/info/refs?service=git-upload-pack
		pass GET raw.githubusercontent.com/acme/lib/main/a
		pass GET api.github.com/repos/acme/lib
		pass GET api.github.com/user
		pass POST api.github.com/repos/acme/shop/pulls
		request_not_allowed POST api.github.com/repos/acme/lib/pulls
		request_not_allowed POST github.com/acme/secret.git/git-upload-pack | says read_repos
		request_not_allowed GET raw.githubusercontent.com/acme/secret/main/a
		request_not_allowed GET codeload.github.com/acme/secret/zip/main
		pass GET patch-diff.githubusercontent.com/raw/acme/lib/pull/1.diff
		request_not_allowed GET media.githubusercontent.com/media/acme/secret/main/a
		request_not_allowed GET api.github.com/repos/acme/lib/../secret
		request_not_allowed GET api.github.com/repositories/1
		request_not_allowed GET api.github.com/search/code?q=password
		request_not_allowed POST api.github.com/graphql | graphql { viewer { login } }`)
}

const (
	gitlabShop, gitlabGraphQL = "gitlab.com/api/v4/projects/acme%2Fweb%2Fshop", "gitlab.com/api/graphql"

	gitlabReads = `
		pass POST gitlab.com/other/deep/lib.git/git-upload-pack
		pass GET gitlab.com/api/v4/projects/other%2Flib/repository/files/a%2Fb/raw
		pass POST gitlab.com/api/graphql | graphql { currentUser { id } }
		request_not_allowed POST gitlab.com/oauth/token
		request_not_allowed POST gitlab.com/acme/web/shop/-/create/main/a.git/git-upload-pack`
	gitlabTalk = `
		POST /merge_requests
		POST /issues
		PUT /issues/1
		POST /issues/1/links
		POST /issues/1/add_spent_time
		PUT /merge_requests/1
		POST /merge_requests/1/discussions
		PUT /merge_requests/1/discussions/0a
		POST /merge_requests/1/notes | form body=Done.%0A/label+~ready
		POST /issues/1/notes`
	gitlabRefs = `
		POST /repository/commits
		POST /repository/branches
		POST /repository/files/a.git/git-upload-pack
		POST /repository/files/a.git/git-receive-pack
		PUT /merge_requests/1/merge
		PUT /merge_requests/1/merge.json
		PUT /merge_requests/1/rebase
		POST /merge_requests/1/approve
		DELETE /merge_requests/1
		POST /issues/1/move
		POST /repository/tags
		POST /releases
		POST /pipeline`
	gitlabSettings = `
		PUT /
		POST /access_tokens
		POST /deploy_keys
		POST /remote_mirrors
		DELETE /protected_branches/main
		POST /fork`
)

func TestGitLabCredentials(t *testing.T) {
	wantCalls(t, "gitlab: {unrestricted: true}", gitlabReads+inRepo("pass", gitlabShop, gitlabRefs+gitlabSettings)+`
		pass GET gitlab.com/api/v4/user | Private-Token: $GITLAB_TOKEN
		pass GET gitlab.com/api/v4/user?private_token=$GITLAB_TOKEN | Authorization: Bearer $GITLAB_TOKEN
		pass POST gitlab.com/acme/shop.git/git-receive-pack | Authorization: basic(oauth2:$GITLAB_TOKEN) | push refs/heads/main push-options
		foreign_credential POST gitlab.com/api/v4/snippets | Job-Token: theirs`)
	wantCalls(t, `gitlab: {host: "git.corp.test:8443", read_only: true}`, `
		pass GET git.corp.test:8443/api/v4/user | Private-Token: $GITLAB_TOKEN
		request_not_allowed POST git.corp.test:8443/api/v4/snippets
		host_not_allowed GET gitlab.com/api/v4/user`)
}

const gitlabPush = "POST gitlab.com/acme/web/shop.git/git-receive-pack | "

var gitlabDailyWork = gitlabReads + inRepo("pass", gitlabShop, gitlabTalk) + inRepo(refused, gitlabShop, gitlabRefs+gitlabSettings) +
	mutations(badMutation, gitlabGraphQL, "commitCreate mergeRequestAccept createNote") + inRepo(badField, gitlabShop, `
	POST /merge_requests/1/notes | form body=%2Fmerge
	PUT /merge_requests/1?description=%2Frebase
	POST /merge_requests/1/draft_notes | form note=%2Fapprove
	POST /merge_requests/1/discussions/0a/notes | form body=%2Fsubmit_review+approve
	POST /issues | form description=%2Fcreate_merge_request | says quick_actions`) + `
	pass POST gitlab.com/acme/web/shop.git/info/lfs/objects/batch
	pass PUT gitlab.com/acme/web/shop.git/gitlab-lfs/objects/0a/1
	anon GET storage.googleapis.com/gitlab-gprd-lfs-objects/0a | Private-Token: $GITLAB_TOKEN
	request_not_allowed PUT gitlab.com/api/v4/projects/42/merge_requests/1%2Fmerge
	request_not_allowed POST gitlab.com/api/v4/projects/42%2Frepository%2Ffiles/issues
	request_not_allowed POST gitlab.com/api/v4/user/keys | says api_paths
	request_not_allowed POST gitlab.com/api/v4/personal_access_tokens/self/rotate
	request_not_allowed GET gitlab.com/jwt/auth?service=container_registry | says registry_tokens
	request_not_allowed GET gitlab.com/api/v4/packages/conan/v1/users/authenticate`

func TestGitLabAllowsDailyWorkAndNoMore(t *testing.T) {
	for _, egress := range anyEgress {
		wantCallsUnder(t, "gitlab: true", egress, gitlabDailyWork+`
			pass `+gitlabPush+`create refs/heads/fix
			push_not_allowed `+gitlabPush+`create refs/heads/fix push-options | says push_options
			push_not_allowed `+gitlabPush+`push refs/heads/main | says also_push
			push_not_allowed `+gitlabPush+`create refs/tags/v1`)
	}
}

func TestGitLabsOptionsWidenByName(t *testing.T) {
	wantEachOpensItsOwn(t, "gitlab", inRepo(refused, gitlabShop, gitlabSettings)+"\npush_not_allowed "+gitlabPush+"push refs/heads/main", map[string]string{
		"merge: true": inRepo(refused, gitlabShop, "PUT /merge_requests/1/merge\nPOST /merge_requests/1/approve") +
			inRepo(refused, "gitlab.com/api/v4/projects/42", "PUT /merge_requests/1/rebase") + inRepo(badField, gitlabShop, "POST /merge_requests/1/notes | form body=%2Fmerge"),
		"ci: true":              inRepo(refused, gitlabShop, "POST /pipeline\nPOST /pipelines/1/retry\nPOST /jobs/1/play"),
		"releases: true":        inRepo(refused, gitlabShop, "POST /releases"),
		"quick_actions: [move]": inRepo(badField, gitlabShop, "POST /issues/1/notes | form body=%2Fmove+acme%2Flib"),
		"api_paths: ['/api/v4/projects/*/repository/branches']": inRepo(refused, gitlabShop, "POST /repository/branches"),
		"registry_tokens: true":                                 refused + " GET gitlab.com/jwt/auth",
		"push_options: true":                                    badPush + " " + gitlabPush + "create refs/heads/fix push-options",
		"also_push: [old], delete: true":                        badPush + " " + gitlabPush + "delete refs/heads/old",
	})
}

func TestGitLabLimits(t *testing.T) {
	const push = gitlabPush + "push "
	always := gitlabReads + inRepo(refused, gitlabShop, gitlabSettings) + mutations(badMutation, gitlabGraphQL, "commitCreate mergeRequestAccept")
	wantCalls(t, "gitlab: {read_only: true}", always+inRepo(refused, gitlabShop, gitlabTalk+gitlabRefs)+`
		push_not_allowed `+push+`refs/heads/main | says read-only`)
	wantCalls(t, `gitlab: {push: ["agent/*"], mutations: [createIssue]}`, gitlabDailyWork+mutations("pass", gitlabGraphQL, "createIssue")+`
		push_not_allowed `+gitlabPush+`create refs/heads/fix
		pass `+push+`refs/heads/agent/fix
		push_not_allowed `+push+`refs/heads/agent/fix push-options | says push options
		push_not_allowed `+push+`refs/heads/main`)
	wantCalls(t, `gitlab: {repos: [acme/web/shop]}`, `
		pass `+gitlabPush+`create refs/heads/fix
		push_not_allowed `+push+`refs/heads/main | says also_push`)
	wantCalls(t, `gitlab: {unrestricted: true, repos: [acme/web/shop, "42"]}`, always+inRepo("pass", gitlabShop, gitlabTalk+gitlabRefs)+
		inRepo(refused, gitlabShop+"%2Fissues", gitlabTalk+gitlabRefs)+`
		pass POST gitlab.com/api/v4/projects/42/issues
		request_not_allowed POST gitlab.com/api/v4/projects/43/issues | says option repos
		pass `+push+`refs/heads/main push-options
		push_not_allowed POST gitlab.com/acme/web/other.git/git-receive-pack | push refs/heads/main`)
}
