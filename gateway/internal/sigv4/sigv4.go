// Package sigv4 signs anew, with the real key, the AWS requests that the agent has
// signed with a placeholder.
package sigv4

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	algorithm  = "AWS4-HMAC-SHA256"
	hashHeader = "X-Amz-Content-Sha256"

	// What hashHeader may hold in place of a digest.
	unsigned            = "UNSIGNED-PAYLOAD"
	unsignedTrailer     = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
	signedChunks        = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedChunksTrailer = signedChunks + "-TRAILER"
)

// Key is one secret with an `aws` section.
type Key struct {
	name        string
	spec        gatewayconf.Secret
	credentials aws.Credentials
	missing     string
}

// NewKey pairs a secret with its values.
func NewKey(name string, spec gatewayconf.Secret, values map[string]string) *Key {
	k := &Key{name: name, spec: spec, credentials: aws.Credentials{
		AccessKeyID: values[name], SecretAccessKey: values[spec.Inputs[gatewayconf.SecretAccessKey]], SessionToken: values[spec.Inputs[gatewayconf.SessionToken]],
	}}
	for _, input := range []string{spec.Inputs[gatewayconf.SessionToken], spec.Inputs[gatewayconf.SecretAccessKey], name} {
		if input != "" && values[input] == "" {
			k.missing = input
		}
	}
	return k
}

// Request is one that the agent has signed with a Key's placeholder.
type Request struct {
	key    *Key
	req    *wire.Request
	region string
	// service is judged, in lower case. signingName is signed, as the client spelled it.
	service, signingName string
	signed               []string
}

var (
	authorization = regexp.MustCompile(`^` + algorithm + ` +Credential=[^/]+/\d{8}/([a-z0-9-]+)/([A-Za-z0-9-]+)/aws4_request, *SignedHeaders=([^ ,]+), *Signature=\w+$`)
	digestText    = regexp.MustCompile(`^[0-9a-f]{64}$`)
)

// IsIn reports whether the request is signed or presigned with the key's placeholder.
func (k *Key) IsIn(req *wire.Request) bool {
	_, credential, _ := strings.Cut(req.Header.Get("Authorization"), "Credential=")
	return k.owns(credential) || k.presigns(req)
}

func (k *Key) owns(credential string) bool {
	return strings.HasPrefix(credential, k.spec.Placeholder+"/")
}

func (k *Key) presigns(req *wire.Request) bool {
	_, query, _ := strings.Cut(req.Target, "?")
	return slices.ContainsFunc(policy.FormValues(query, "X-Amz-Credential"), k.owns) ||
		slices.Contains(policy.FormValues(query, "AWSAccessKeyId"), k.spec.Placeholder)
}

// Claim takes a request that the key IsIn, and refuses it unless the key signs for its scope and host.
func (k *Key) Claim(req *wire.Request, host string) (*Request, *refusal.Refusal) {
	parts := authorization.FindStringSubmatch(req.Header.Get("Authorization"))
	switch {
	case k.presigns(req):
		return nil, k.refuse("a URL that is presigned in the sandbox holds only the placeholder", "Make the call with an AWS client")
	case parts == nil:
		return nil, k.refuse("its signature is not "+algorithm+", the one kind that the gateway makes", "Use a regional endpoint, which takes Signature Version 4")
	case k.missing != "":
		return nil, refusal.Missing(k.name, k.missing)
	case strings.HasPrefix(k.credentials.AccessKeyID, "ASIA") && k.credentials.SessionToken == "":
		return nil, k.refuse("the key is a temporary one, and the gateway has no session token for it", k.askToChange("session_token"))
	}
	r := &Request{key: k, req: req, region: parts[1], service: strings.ToLower(parts[2]), signingName: parts[2], signed: strings.Split(parts[3], ";")}
	return r, r.checkScope(host)
}

// Secret returns the name of the key.
func (r *Request) Secret() string { return r.key.name }

// HasSignature reports whether value is the header that Sign will replace. r may be nil.
func (r *Request) HasSignature(value string) bool {
	return r != nil && value == r.req.Header.Get("Authorization")
}

// maxSkew bounds how far a client can move a signature's time.
const maxSkew = 24 * time.Hour

// Skew returns how far the client's time was ahead when the request arrived. SDKs correct
// their time by AWS's answers, which keeps them working when the machine's clock is wrong.
func (r *Request) Skew(arrived time.Time) time.Duration {
	signed, err := time.Parse("20060102T150405Z", r.req.Header.Get("X-Amz-Date"))
	if skew := signed.Sub(arrived); err == nil && skew.Abs() <= maxSkew {
		return skew
	}
	return 0
}

// GetsObject reports whether a response with this status holds what S3 has stored. r may be nil.
func (r *Request) GetsObject(status int) bool {
	return r != nil && r.isS3() && r.req.Method == http.MethodGet && (status == http.StatusOK || status == http.StatusPartialContent)
}

// NeedsBody reports whether Sign must see the whole body.
func (r *Request) NeedsBody() bool { return !r.req.Header.Has(hashHeader) || r.callInBody() }

// Sign replaces the request's signature, and has its chunks signed as they pass. A
// chunk is held in chunk, and a malformed one is reported to fail.
func (r *Request) Sign(body []byte, now time.Time, chunk *budget.Buffer, fail func(error)) *refusal.Refusal {
	if refused := r.checkCall(body); refused != nil {
		return refused
	}
	payload := r.req.Header.Get(hashHeader)
	switch payload {
	case unsigned, unsignedTrailer, signedChunks, signedChunksTrailer:
	case "":
		payload = hashOf(body)
	default:
		if !digestText.MatchString(payload) {
			return r.key.refuse(fmt.Sprintf("its payload is signed as %q, which the gateway cannot do", refusal.Excerpt(payload)), "Use a call that sends no event stream")
		}
	}
	std, err := r.standard()
	if err == nil {
		err = v4.NewSigner().SignHTTP(context.Background(), r.key.credentials, std, payload, r.signingName, r.region, now,
			func(o *v4.SignerOptions) { o.DisableURIPathEscaping = r.isS3() })
	}
	if err != nil {
		return r.key.refuse("its query is malformed", "Percent-encode it")
	}
	r.req.Header.Del("X-Amz-Security-Token")
	for _, name := range []string{"Authorization", "X-Amz-Date", "X-Amz-Security-Token"} {
		if value := std.Header.Get(name); value != "" {
			r.req.Header.Set(name, value)
		}
	}
	r.req.Authority = std.Host // the signer drops a default port
	if r.req.Header.Has("Host") {
		r.req.Header.Set("Host", std.Host)
	}
	if strings.HasPrefix(payload, signedChunks) && r.req.Body != nil {
		_, seed, _ := strings.Cut(std.Header.Get("Authorization"), "Signature=")
		r.req.Body = r.newChunks(seed, now.UTC(), payload == signedChunksTrailer, chunk, fail)
	}
	return nil
}

func (r *Request) isS3() bool {
	return slices.Contains([]string{"s3", "s3express", "s3-outposts", "s3-object-lambda"}, r.service)
}

// standard returns the request as the signer takes it, with the headers that the agent signed.
func (r *Request) standard() (*http.Request, error) {
	path, query, _ := strings.Cut(r.req.Target, "?")
	std := &http.Request{
		Method: r.req.Method, Host: r.req.Authority, Header: http.Header{},
		URL: &url.URL{Scheme: "https", Host: r.req.Authority, Opaque: "//" + r.req.Authority + path, RawQuery: query},
	}
	for _, field := range r.req.Header {
		switch name := strings.ToLower(field.Name); {
		case name == "host" || name == "x-amz-security-token" || !slices.Contains(r.signed, name):
		case name == "content-length":
			std.ContentLength = r.req.Length
		default:
			std.Header.Add(name, field.Value)
		}
	}
	_, err := url.ParseQuery(query)
	return std, err
}

func hashOf(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func (k *Key) refuse(why, remedy string) *refusal.Refusal {
	return &refusal.Refusal{Code: refusal.AWSNotAllowed, Rule: "secret " + k.name, Message: "the call of AWS is refused: " + why, Remediation: remedy}
}

func (k *Key) askToChange(key string) string { return policy.AskToChange(k.option(key)) }

// option names the place where the user sets a key of the `aws` section.
func (k *Key) option(key string) string {
	if k.spec.Plugin != "" {
		return fmt.Sprintf("the option %s of the plugin %s", key, k.spec.Plugin)
	}
	return fmt.Sprintf("secrets.%s.aws.%s", k.name, key)
}
