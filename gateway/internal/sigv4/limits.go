package sigv4

import (
	"fmt"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/awshost"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// checkScope judges the service and region that the signature is for, and the host. AWS honours
// a signature for no other scope, but any server would see the key's ID and session token.
func (r *Request) checkScope(host string) *refusal.Refusal {
	limits, server := r.key.spec.AWS, awshost.Parse(host)
	service, signedRegion := refusal.Excerpt(r.service), refusal.Excerpt(r.region)
	nameIt := fmt.Sprintf("ask the operator to add that name, with no star, to the hosts of %s and run: postern reload", r.key.name)
	switch {
	case len(limits.Services) > 0 && !pattern.AnyGlob(limits.Services, r.service):
		return r.key.refuse(fmt.Sprintf("the service %s is not listed", service), r.key.askToChange("services"))
	case len(limits.Regions) > 0 && !pattern.AnyGlob(limits.Regions, r.region):
		return r.key.refuse(fmt.Sprintf("the region %s is not listed", signedRegion), r.key.askToChange("regions"))
	case server.Region != "" && server.Region != r.region:
		return r.key.refuse(fmt.Sprintf("the signature is for %s, but %s is in %s", signedRegion, host, server.Region), "Sign it for the host's own region")
	case server.Owner == awshost.Outside || server.Serves(r.service) || r.key.namesHost(host):
		return nil
	case server.Owner == awshost.Customer:
		return r.key.refuse(host+" may be anybody's server, and would see the key's ID and session token", "If it is yours, "+nameIt)
	}
	return r.key.refuse(fmt.Sprintf("the signature is for %s, but %s is not known as an endpoint of that service", service, host),
		"Send it to the service's own host. If it is one, "+nameIt)
}

// namesHost reports whether the key is bound to host by its full name.
func (k *Key) namesHost(host string) bool {
	return slices.ContainsFunc(k.spec.Hosts, func(text string) bool {
		target, err := pattern.ParseTarget(text)
		return err == nil && !target.Wildcard && target.Name == host
	})
}

// issuer is an operation that gives out a credential. It is known by its name, or else
// by a word that its path or its query's names hold.
type issuer struct{ operation, path, query string }

// issuers are by the name that a service signs under. Of sts, all but harmlessSTS count.
var issuers = map[string][]issuer{
	"sts": nil,
	"iam": named("CreateAccessKey", "CreateLoginProfile", "UpdateLoginProfile", "CreateServiceSpecificCredential",
		"ResetServiceSpecificCredential", "UploadSSHPublicKey", "UploadSigningCertificate", "CreateVirtualMFADevice"),
	"acm":                 named("ExportCertificate"),
	"athena":              named("CreatePresignedNotebookUrl", "GetSessionEndpoint"),
	"license-manager":     named("GetAccessToken"),
	"cognito-identity":    named("GetCredentialsForIdentity", "GetOpenIdToken", "GetOpenIdTokenForDeveloperIdentity"),
	"cognito-idp":         named("AdminInitiateAuth", "AdminRespondToAuthChallenge"),
	"ec2":                 named("GetPasswordData", "CreateKeyPair"),
	"ecr":                 named("GetAuthorizationToken"),
	"ecr-public":          named("GetAuthorizationToken"),
	"elasticmapreduce":    named("GetClusterSessionCredentials"),
	"gamelift":            named("CreateBuild", "RequestUploadCredentials", "GetInstanceAccess", "GetComputeAccess", "GetComputeAuthToken"),
	"lightsail":           named("CreateBucketAccessKey", "GetInstanceAccessDetails", "CreateContainerServiceRegistryLogin", "DownloadDefaultKeyPair"),
	"redshift":            named("GetClusterCredentials", "GetClusterCredentialsWithIAM"),
	"redshift-serverless": named("GetCredentials"),
	"secretsmanager":      named("GetSecretValue", "BatchGetSecretValue"),
	"ssm":                 named("CreateActivation", "GetAccessToken"),

	"bedrock-agentcore": {
		{operation: "GetResourceApiKey", path: "identities/api-key"}, {operation: "GetResourceOauth2Token", path: "identities/oauth2/token"},
		{operation: "GetWorkloadAccessToken", path: "identities/getworkloadaccesstoken"},
	},
	"datazone": {{operation: "GetEnvironmentCredentials", path: "/credentials"}, {operation: "GetConnection", query: "withSecret"}},
	"deadline": {
		{operation: "AssumeRoleForRead", path: "/read-roles"}, {operation: "AssumeQueueRoleForUser", path: "/user-roles"},
		{operation: "AssumeFleetRoleForWorker", path: "/fleet-roles"}, {operation: "AssumeQueueRoleForWorker", path: "/queue-roles"},
	},
	"finspace-api": {
		{operation: "GetProgrammaticAccessCredentials", path: "credentials/programmatic"},
		{operation: "GetExternalDataViewAccessDetails", path: "/external-access-details"},
	},
	"iot": {{operation: "CreateKeysAndCertificate", path: "keys-and-certificate"}, {operation: "CreateProvisioningClaim", path: "/provisioning-claim"}},

	"connect":       {{operation: "GetFederationToken", path: "user/federate"}},
	"codeartifact":  {{operation: "GetAuthorizationToken", path: "authorization-token"}},
	"eks-auth":      {{operation: "AssumeRoleForPodIdentity", path: "assume-role"}},
	"lakeformation": {{operation: "GetTemporaryCredentials", path: "credentials"}, {operation: "AssumeDecoratedRoleWithSAML", path: "assumedecoratedrole"}},
	"s3":            {{operation: "GetDataAccess", path: "accessgrantsinstance/dataaccess"}},
	"s3express":     {{operation: "CreateSession", query: "session"}},
	"sso-oauth":     {{operation: "CreateTokenWithIAM", path: "token"}},
}

var harmlessSTS = []string{"GetCallerIdentity", "GetAccessKeyInfo", "DecodeAuthorizationMessage"}

func named(operations ...string) (list []issuer) {
	for _, operation := range operations {
		list = append(list, issuer{operation: operation})
	}
	return list
}

// callInBody reports whether a form could name an operation that gives out a credential.
func (r *Request) callInBody() bool {
	list, listed := issuers[r.service]
	return listed && (list == nil || list[0].path+list[0].query == "")
}

// operations returns each name that the service might take for the operation's.
func (r *Request) operations(body []byte) []string {
	path, query, _ := strings.Cut(r.req.Target, "?")
	var names []string
	for _, key := range []string{"Action", "Operation"} {
		names = slices.Concat(names, policy.FormValues(query, key), policy.FormValues(string(body), key))
	}
	for _, target := range r.req.Header.Values("X-Amz-Target") {
		names = append(names, target[strings.LastIndexAny(target, ".#")+1:])
	}
	if _, operation, ok := strings.Cut(policy.PercentDecode(path), "/operation/"); ok { // Smithy's RPC
		names = append(names, strings.Trim(operation, "/"))
	}
	return names
}

func (r *Request) checkCall(body []byte) *refusal.Refusal {
	var found []string
	if r.callInBody() {
		names := r.operations(body)
		if len(names) == 0 || r.req.Header.Has("Content-Encoding") {
			return r.key.refuse("some operations of "+r.service+" give out credentials, and this one's name cannot be read", "Send it uncompressed, as an AWS client would")
		}
		for _, name := range names {
			matches := func(i issuer) bool { return strings.Contains(strings.ToLower(name), strings.ToLower(i.operation)) }
			if r.service == "sts" && !slices.Contains(harmlessSTS, name) || slices.ContainsFunc(issuers[r.service], matches) {
				found = append(found, name)
			}
		}
	}
	path, query, _ := strings.Cut(r.req.Target, "?")
	for _, i := range issuers[r.service] {
		inPath := func(reading string) bool { return i.path != "" && strings.Contains(strings.ToLower(reading), i.path) }
		if slices.ContainsFunc(policy.PathReadings(path), inPath) || i.query != "" && hasParameter(query, i.query) {
			found = append(found, i.operation)
		}
	}
	for _, name := range found {
		if call := r.service + ":" + name; !pattern.AnyGlob(r.key.spec.AWS.AllowCalls, call) {
			remedy := r.key.askToChange("allow_calls")
			if r.service == "s3express" {
				remedy = "Set AWS_S3_DISABLE_EXPRESS_SESSION_AUTH=true, so that the client signs each request with the key"
			}
			return r.key.refuse(fmt.Sprintf("%q would hand a real credential to the agent", refusal.Excerpt(call)), remedy)
		}
	}
	return nil
}

// hasParameter also sees one with no value.
func hasParameter(query, name string) bool {
	return len(policy.FormValues(strings.ReplaceAll(query, "&", "=&")+"=", name)) > 0
}
