package sigv4

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/refusal"
)

func claim(hosts []string, host, service, region string) (*Request, *refusal.Refusal) {
	spec := gatewayconf.Secret{
		Binding: gatewayconf.Binding{Hosts: hosts, Placeholder: "FAKE"}, AWS: &gatewayconf.AWS{},
		Inputs: map[string]string{gatewayconf.SecretAccessKey: "SECRET"},
	}
	req := &wire.Request{Method: "GET", Target: "/", Authority: host}
	req.Header.Set("Authorization", fmt.Sprintf("%s Credential=FAKE/20260101/%s/%s/aws4_request, SignedHeaders=host, Signature=0", algorithm, region, service))
	return NewKey("KEY", spec, map[string]string{"KEY": "AKIDREAL", "SECRET": "real"}).Claim(req, host)
}

func TestTheKeyIsShownOnlyToAWSAndToAPIsThatAreNamed(t *testing.T) {
	const own = "own.execute-api.eu-west-1.amazonaws.com"
	for _, tc := range []struct {
		host, service, region string
		signed                bool
	}{
		{"sqs.eu-west-1.amazonaws.com", "sqs", "eu-west-1", true},
		{"sqs.eu-west-1.amazonaws.com", "sqs", "us-east-1", false},
		{own, "execute-api", "eu-west-1", true},
		{own, "s3", "eu-west-1", false},
		{"theirs.execute-api.eu-west-1.amazonaws.com", "execute-api", "eu-west-1", false},
		{"ec2-203-0-113-1.eu-west-1.compute.amazonaws.com", "ec2", "eu-west-1", false},
	} {
		if _, r := claim([]string{"*.amazonaws.com", own}, tc.host, tc.service, tc.region); (r == nil) != tc.signed {
			t.Errorf("%+v: got %v", tc, r)
		}
	}
}

func TestACallThatIssuesACredentialIsNotSigned(t *testing.T) {
	for action, signed := range map[string]bool{"GetCallerIdentity": true, "AssumeRole": false, "GetCallerIdentity&Action=GetSessionToken": false} {
		call, _ := claim(nil, "sts.amazonaws.com", "sts", "us-east-1")
		r := call.Sign([]byte("Action="+action), time.Now(), nil, nil)
		if (r == nil) != signed || strings.Contains(call.req.Header.Get("Authorization"), "AKIDREAL") != signed {
			t.Errorf("%s: got %v and %v", action, r, call.req.Header)
		}
	}
}
