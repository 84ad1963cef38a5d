package pipeline_test

import (
	"crypto/sha256"
	"fmt"
	"html"
	"net/http"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/mock"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	bucket = "shop.s3.eu-west-1.amazonaws.com"
	// anyService is named in full, so the key signs there for every service.
	anyService   = "any.amazonaws.com"
	strangersAPI = "id.execute-api.eu-west-1.amazonaws.com"
)

func newAWSWorld(t *testing.T, options string) *world {
	w := newWorld(t, "")
	aws := &mock.AWS{Secret: realKey, SessionToken: "real-session-token"}
	w.values = map[string]string{"AWS_ACCESS_KEY_ID": mock.AccessKeyID, "AWS_SECRET_ACCESS_KEY": aws.Secret, "AWS_SESSION_TOKEN": aws.SessionToken}
	w.apply(awsPlugin(options))
	for i, host := range []string{bucket, anyService, strangersAPI, "mine.elb.eu-west-1.amazonaws.com"} {
		w.addRecords(fmt.Sprintf("%s. 60 A 203.0.113.%d", host, 50+i))
		w.serve(host+":443", aws.ServeHTTP, h1)
	}
	return w
}

func awsPlugin(options string) string {
	return "plugins: {aws: {session_token: true, hosts: ['*.amazonaws.com', " + anyService + "], " + options + "}}\n"
}

// signed sends what a client with the placeholder would, for a scope such as "eu-west-1/s3".
func (w *world) signed(scope, method, target, body string, header ...string) reply {
	names := "content-length;host;x-amz-date"
	for _, line := range header {
		names += ";" + strings.ToLower(strings.Split(line, ":")[0])
	}
	header = append(header, "X-Amz-Date: 20200101T000000Z", "Authorization: AWS4-HMAC-SHA256 Credential=AKIAPOSTERNPLACEHOLD/20200101/"+
		scope+"/aws4_request, SignedHeaders="+names+", Signature=00")
	return w.do(w.client(transparent, h1), request(method, "https://"+target, body, header...))
}

func TestEachPayloadModeIsSignedAnew(t *testing.T) {
	w := newAWSWorld(t, "")
	content, fake := strings.Repeat("a", 0x10000)+"end", strings.Repeat("0", 64)
	chunks := fmt.Sprintf("10000;chunk-signature=%s\r\n%s\r\n3;chunk-signature=%[1]s\r\nend\r\n0;chunk-signature=%[1]s\r\n", fake, content[:0x10000])
	const checksum = "x-amz-checksum-crc32c:sOO8/Q==\r\n"
	for mode, body := range map[string]string{
		fmt.Sprintf("%x", sha256.Sum256([]byte(content))): content,
		"UNSIGNED-PAYLOAD":                           content,
		"STREAMING-UNSIGNED-PAYLOAD-TRAILER":         "10003\r\n" + content + "\r\n0\r\n" + checksum + "\r\n",
		"STREAMING-AWS4-HMAC-SHA256-PAYLOAD":         chunks + "\r\n",
		"STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER": chunks + checksum + "x-amz-trailer-signature:" + fake + "\r\n\r\n",
	} {
		object := bucket + "/a%20b//../" + mode + "?x-id=Put%2FObject&acl"
		put := w.signed("eu-west-1/s3", http.MethodPut, object, body, "X-Amz-Content-Sha256: "+mode, "X-Amz-Meta-A: two  spaces")
		if got := w.signed("eu-west-1/s3", http.MethodGet, object, ""); got.body != content {
			t.Errorf("%s: got %d %s, then %.80s", mode, put.StatusCode, put.body, got.body)
		}
	}
	got := w.signed("us-east-1/lambda", http.MethodPost, anyService+"/functions/a%3Ab", content, "X-Amz-Security-Token: mine")
	if !strings.Contains(got.body, "<UserId>****") {
		t.Errorf("with no digest: %s", got.body)
	}
	if e := w.event(func(e event) bool { return e.Host == anyService && e.Kind == "http" }); len(e.Secrets) != 1 {
		t.Errorf("the log has %+v", e)
	}
	got = w.signed("eu-west-1/s3", http.MethodPut, bucket+"/a", "900000;chunk-signature="+fake+"\r\n", "X-Amz-Content-Sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD")
	if got.StatusCode != http.StatusBadRequest || got.Header.Get(refusal.Header) != string(refusal.BadRequest) || !strings.Contains(got.body, "8 MiB") {
		t.Errorf("a huge chunk got %d %s", got.StatusCode, got.body)
	}
	if got := w.get(transparent, "https://"+bucket+"/a"); !strings.Contains(got.body, "SignatureDoesNotMatch") {
		t.Errorf("an anonymous request got %s", got.body)
	}
}

// The figures are those of the example of a chunked upload in S3's API reference.
func TestTheStandInAgreesWithAWSsExample(t *testing.T) {
	aws := &mock.AWS{Secret: "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"}
	sum := func(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }
	got := aws.Signature("AWS4-HMAC-SHA256-PAYLOAD", "20130524T000000Z", "20130524/us-east-1/s3/aws4_request",
		"4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9", sum(""), sum(strings.Repeat("a", 0x10000)))
	if got != "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648" {
		t.Error(got)
	}
}

func TestAWSCallsThatAreRefused(t *testing.T) {
	w := newAWSWorld(t, "services: [s3*, sts, iam, ecr*, codeartifact, iot*], regions: [eu-*], allow_calls: ['ecr-public:*']")
	post := func(service, path, body string, header ...string) reply {
		return w.signed("eu-west-1/"+service, http.MethodPost, anyService+path, body, header...)
	}
	const ecrLogin = "X-Amz-Target: Registry_V1.GetAuthorizationToken"
	for i, got := range []reply{
		post("sts", "/", "Action=GetCallerIdentity&Version=2011-06-15"), post("iam", "/", "Action=ListUsers"), post("ecr-public", "/", "{}", ecrLogin),
		post("IoTSecuredTunneling", "/", "{}"),
	} {
		if got.StatusCode != http.StatusOK {
			t.Errorf("%d: %s", i, got.body)
		}
	}
	for want, replies := range map[string][]reply{
		"would hand a real credential": {
			post("sts", "/", "Action=AssumeRole"), post("sts", "/?Action=GetCallerIdentity", "Action=GetSessionToken", "X-Amz-Content-Sha256: UNSIGNED-PAYLOAD"),
			post("STS", "/", "Action=AssumeRole"),
			post("sts", "/", "Action=SomethingNew"), post("iam", "/?Action=CreateAccess%4Bey", ""), post("ecr", "/", "{}", ecrLogin),
			post("ecr", "/service/Registry/operation/GetAuthorizationToken", ""), post("codeartifact", "/v1/authorization%2Dtoken", ""),
		},
		"cannot be read":       {post("sts", "/", ""), post("iam", "/?Action=ListUsers", "x", "Content-Encoding: gzip")},
		"option services":      {post("ec2", "/", "Action=RunInstances")},
		"option regions":       {w.signed("us-east-1/s3", http.MethodGet, anyService, "")},
		"the host's own":       {w.signed("eu-west-2/s3", http.MethodGet, bucket, "")},
		"service's own host":   {w.signed("eu-west-1/iam", http.MethodGet, bucket, "")},
		"anybody's server":     {w.signed("eu-west-1/s3", http.MethodGet, strangersAPI, "")},
		"EXPRESS_SESSION_AUTH": {post("s3express", "/?session", "")},
		"presigned":            {w.get(transparent, "https://"+bucket+"/a?X-Amz-Credential=AKIAPOSTERNPLACEHOLD%2F2020")},
		"event stream":         {post("s3", "/", "", "X-Amz-Content-Sha256: STREAMING-AWS4-HMAC-SHA256-EVENTS")},
		"query is malformed":   {post("s3", "/?a=%zz", "")},
		"the one kind":         {w.get(transparent, "https://"+bucket, "Authorization: AWS4-ECDSA-P256-SHA256 Credential=AKIAPOSTERNPLACEHOLD/2020/s3/aws4_request")},
	} {
		for _, got := range replies {
			if got.StatusCode != 403 || got.code() != refusal.AWSNotAllowed || !strings.Contains(html.UnescapeString(got.body), want) {
				t.Errorf("got %d %s, want %q", got.StatusCode, got.body, want)
			}
		}
	}
}

func TestAWSSignsNothingForACustomersMachine(t *testing.T) {
	w := newAWSWorld(t, "")
	w.wantRefusal(w.signed("eu-west-1/elb", http.MethodGet, "mine.elb.eu-west-1.amazonaws.com/", ""), 403, refusal.AWSNotAllowed)
}

func TestAnAWSKeyDoesNotAllowACustomersMachine(t *testing.T) {
	w := newAWSWorld(t, "")
	call := func() reply {
		return w.do(w.client(transparent, h1), request(http.MethodPost, "https://"+strangersAPI, "data", "Authorization: Bearer theirs"))
	}
	w.apply(awsPlugin("") + "egress: {default: deny}")
	w.wantRefusal(call(), 403, refusal.HostNotAllowed, "postern allow "+strangersAPI)
	if got := w.signed("eu-west-1/s3", http.MethodPut, bucket+"/a", "data"); got.StatusCode != http.StatusOK {
		t.Errorf("S3 got %d %s", got.StatusCode, got.body)
	}
	for _, egress := range []string{"egress: {default: allow}", "egress: {default: deny, rules: [{allow: [" + strangersAPI + "]}]}"} {
		w.apply(awsPlugin("") + egress)
		if got := call(); got.code() != "" {
			t.Errorf("%s: got %s", egress, got.body)
		}
	}
}

func TestAWSRefusesWhatCouldReachAnotherAccount(t *testing.T) {
	w := newAWSWorld(t, "")
	w.values["KEY"] = "a-bearer-key-for-bedrock"
	const bearer = "secrets: {KEY: {hosts: [" + anyService + "]}}"
	const theirs = "Authorization: AWS4-HMAC-SHA256 Credential=AKIATHEIRS/20200101/eu-west-1/s3/aws4_request, SignedHeaders=host, Signature=00"
	const form = "Content-Type: multipart/form-data; boundary=b"
	send := func(method, target, body string, header ...string) reply {
		return w.do(w.client(transparent, h2), request(method, "https://"+target, body, header...))
	}
	foreign := func() map[string]reply {
		return map[string]reply{
			"another key":              send("PUT", bucket+"/a", "data", theirs),
			"another key's read":       send("GET", bucket+"/a", "", theirs),
			"an old signature":         send("GET", bucket+"/a", "", "Authorization: AWS AKIATHEIRS:c2ln"),
			"a bearer key":             send("POST", anyService, "{}", "Authorization: Bearer theirs"),
			"one beside a placeholder": send("POST", anyService, "{}", theirs, "X-Api-Key: "+placeholder),
			"a presigned URL":          send("GET", bucket+"/a?x-amz-credenti%61l=AKIATHEIRS%2F2020", ""),
			"an old presigned URL":     send("GET", bucket+"/a?AWSAccessKeyId=AKIATHEIRS&Signature=c2ln", ""),
			"one beside the key":       w.signed("eu-west-1/s3", "PUT", bucket+"/a?X-Amz-Credential=AKIATHEIRS", "data"),
			"a session beside the key": w.signed("eu-west-1/s3", "PUT", bucket+"/a", "data", "X-Amz-S3session-Token: theirs"),
			"a form":                   send("POST", bucket, "--b--", form),
			"a form with the key":      w.signed("eu-west-1/s3", "POST", bucket, "--b--", form),
			"an unsigned write":        send("PUT", bucket+"/a", "data"),
			"an unsigned delete":       send("DELETE", bucket+"/a", ""),
			"a read with a body":       send("GET", bucket+"/a", "data"),
			"a call in a query":        send("GET", anyService+"/1/queue?Action=SendMessage&MessageBody=data", ""),
		}
	}
	w.apply(awsPlugin("") + bearer)
	for name, got := range foreign() {
		if got.code() != refusal.ForeignCredential || !strings.Contains(got.body, "option allow_foreign of the plugin aws") {
			t.Errorf("%s: got %d %s", name, got.StatusCode, got.body)
		}
	}
	for name, got := range map[string]reply{
		"a public download": send("GET", bucket+"/a?versionId=1", ""),
		"a public document": send("HEAD", anyService+"/keys.json", ""),
		"another secret":    send("POST", anyService, "{}", "Authorization: Bearer "+placeholder),
	} {
		if got.code() != "" {
			t.Errorf("%s: got %s", name, got.body)
		}
	}
	w.apply(awsPlugin("allow_foreign: ["+bucket+", 'any.*']") + bearer)
	for name, got := range foreign() {
		if got.code() != "" {
			t.Errorf("with allow_foreign, %s got %s", name, got.body)
		}
	}
}

func TestAStoredObjectKeepsTheKeysIDAndNoOtherValue(t *testing.T) {
	w := newAWSWorld(t, "")
	w.signed("eu-west-1/s3", http.MethodPut, bucket+"/trail", "by "+mock.AccessKeyID+" with "+realKey)
	if got := w.signed("eu-west-1/s3", http.MethodGet, bucket+"/trail", ""); got.body != "by "+mock.AccessKeyID+" with "+strings.Repeat("*", len(realKey)) {
		t.Errorf("got %s", got.body)
	}
}

func TestAnAWSClientCanShowARulesRefusal(t *testing.T) {
	w := newWorld(t, "egress: {default: deny}")
	got := w.get(transparent, "https://other.test/bucket", "Authorization: AWS4-HMAC-SHA256 Credential=AKIA/20260101/eu-west-1/s3/aws4_request, "+
		"SignedHeaders=host, Signature="+strings.Repeat("0", 64))
	if got.StatusCode != http.StatusForbidden || !strings.HasPrefix(got.body, "<Error><Code>AccessDenied") || !strings.Contains(got.body, "postern allow") {
		t.Errorf("got %d %s", got.StatusCode, got.body)
	}
}
