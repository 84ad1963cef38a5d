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
		{"sqs.eu-west-1.amazonaws.com", "s3", "eu-west-1", false},
		{"search-theirs.eu-west-1.es.amazonaws.com", "es", "eu-west-1", false},
		{"minio.example.test", "s3", "us-east-1", true},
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

func TestASignatureFollowsTheClientsCorrectedClock(t *testing.T) {
	arrived := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	for date, want := range map[string]time.Duration{
		"20260101T120000Z": 0, "20260101T143000Z": 150 * time.Minute, "20260101T110000Z": -time.Hour, "20260103T120000Z": 0, "soon": 0,
	} {
		call, _ := claim(nil, "s3.amazonaws.com", "s3", "us-east-1")
		call.req.Header.Set("X-Amz-Date", date)
		if got := call.Skew(arrived); got != want {
			t.Errorf("%s: got %v, want %v", date, got, want)
		}
	}
}

func TestIssuersAreKnownByTheirPaths(t *testing.T) {
	for line, signed := range map[string]bool{
		"bedrock-agentcore /identities/api-key":                         false,
		"bedrock-agentcore /identities/oauth2/token":                    false,
		"bedrock-agentcore /identities/GetWorkloadAccessTokenForUserId": false,
		"bedrock-agentcore /runtimes/a/invocations":                     true,
		"iot /keys-and-certificate?setAsActive=true":                    false,
		"iot /things": true,
		"datazone /v2/domains/a/environments/b/credentials":               false,
		"datazone /v2/domains/a/connections/b?withSecret=true":            false,
		"datazone /v2/domains/a/connections/b":                            true,
		"deadline /2023-10-12/farms/a/queues/b/user-roles":                false,
		"deadline /2023-10-12/farms/a/fleets/b/workers/c/fleet-roles?a=b": false,
		"deadline /2023-10-12/farms/a/queues":                             true,
	} {
		service, target, _ := strings.Cut(line, " ")
		call, _ := claim(nil, service+".us-east-1.amazonaws.com", service, "us-east-1")
		call.req.Target = target
		if r := call.Sign(nil, time.Now(), nil, nil); (r == nil) != signed {
			t.Errorf("%s: got %v", line, r)
		}
	}
}
