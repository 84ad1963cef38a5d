package sigv4

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/awshost"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// The places other than Authorization where AWS takes a credential.
var (
	credentialHeaders    = []string{"X-Amzn-Authorization", "X-Amz-S3session-Token", "X-Amz-Sso_bearer_token", "X-Api-Key"}
	credentialParameters = []string{"X-Amz-Credential", "X-Amz-Signature", "X-Amz-Security-Token", "X-Amz-S3session-Token", "AWSAccessKeyId", "Signature"}
)

// Others says what the host's other secrets make of a request.
type Others struct {
	// Own reports whether a header's value is the placeholder of one.
	Own func(value string) bool
	// Inject is set if one is put on every request.
	Inject bool
}

// RefuseForeign refuses a request that could act in another account: one with a credential
// that is not the sandbox's, or one with none that is more than a read.
func (k *Key) RefuseForeign(req *wire.Request, host string, others Others) *refusal.Refusal {
	server := awshost.Parse(host)
	// The key does not allow a customer's server, so it does not limit the rule that does.
	if server.Owner == awshost.Customer && !k.namesHost(host) || pattern.AnyGlob(k.spec.AWS.AllowForeign, host) {
		return nil
	}
	fault := foreignPart(req, server, others)
	if fault == "" {
		return nil
	}
	return &refusal.Refusal{
		Code: refusal.ForeignCredential, Rule: "secret " + k.name,
		Message: fmt.Sprintf("the request to %s could reach another account, because %s", host, fault),
		Remediation: fmt.Sprintf("Make the call with an AWS client and the key in $%s. Or ask the operator to add %s to %s and run: postern reload",
			k.name, host, k.option("allow_foreign")),
	}
}

func foreignPart(req *wire.Request, server awshost.Host, others Others) string {
	_, query, _ := strings.Cut(req.Target, "?")
	for _, name := range credentialParameters {
		if hasParameter(query, name) {
			return "its URL is presigned with a key that is not this sandbox's"
		}
	}
	hasOwn := others.Inject
	for _, field := range req.Header {
		if field.Value == "" || !field.Is("Authorization") && !slices.ContainsFunc(credentialHeaders, field.Is) {
			continue
		}
		if others.Own(field.Value) {
			hasOwn = true
		} else if !field.Is("X-Api-Key") || server.Owner == awshost.Service { // an API of the user's may want one beside the signature
			return "its header " + field.Name + " holds a credential that is not this sandbox's"
		}
	}
	isS3 := server.Serves("s3")
	isRead := (req.Method == http.MethodGet || req.Method == http.MethodHead) && req.Body == nil && req.Upgrade == ""
	switch {
	case isS3 && req.Method == http.MethodPost && strings.Contains(strings.ToLower(req.Header.Get("Content-Type")), "multipart/form-data"):
		return "it uploads a form, which has a credential of its own"
	case hasOwn:
	case !isRead, query != "" && server.Owner == awshost.Service && !isS3: // SQS and others take a whole call in a GET's query
		return "it is not signed, and is more than a download"
	}
	return ""
}
