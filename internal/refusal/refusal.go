// Package refusal says why traffic did not pass, in a form that a person or a
// model can act on.
package refusal

import (
	"encoding/json"
	"fmt"
	"net/http"
	"time"
)

// Header names the refusal's code in an HTTP response.
const Header = "Postern-Error"

// Code is a stable name for a kind of refusal.
type Code string

// Refusals by policy.
const (
	HostNotAllowed     Code = "host_not_allowed"
	RequestNotAllowed  Code = "request_not_allowed"
	PushNotAllowed     Code = "push_not_allowed"
	GraphQLNotAllowed  Code = "graphql_not_allowed"
	ToolNotAllowed     Code = "tool_not_allowed"
	FieldNotAllowed    Code = "field_not_allowed"
	ReachNotAllowed    Code = "reach_not_allowed"
	AWSNotAllowed      Code = "aws_not_allowed"
	LoginRequired      Code = "login_required"
	MailPortClosed     Code = "mail_port_closed"
	PrivateAddress     Code = "private_address"
	ForbiddenAddress   Code = "forbidden_address"
	InvalidHost        Code = "invalid_host"
	InspectionRequired Code = "inspection_required"
	ForeignCredential  Code = "foreign_credential"
	SecretMissing      Code = "secret_missing"
	SecretNotAllowed   Code = "secret_not_allowed"
	DockerNotAllowed   Code = "docker_not_allowed"
	ProxyTokenRequired Code = "proxy_token_required"
)

// Refusals by the operator, or for want of one.
const (
	// ApprovalRequired reaches no client: its traffic is held.
	ApprovalRequired Code = "approval_required"
	ApprovalDenied   Code = "approval_denied"
	ApprovalTimeout  Code = "approval_timeout"
	// Unanswered reaches no client either: it left while its traffic was held.
	Unanswered       Code = "approval_unanswered"
	TooManyQuestions Code = "too_many_questions"
	Paused           Code = "paused"
)

// Refusals at a limit, or of what cannot be read.
const (
	RateLimited        Code = "rate_limited"
	UploadLimit        Code = "upload_limit"
	TooManyConnections Code = "too_many_connections"
	GatewayBusy        Code = "gateway_busy"
	StorageFailed      Code = "storage_failed"
	HandshakeFailed    Code = "handshake_failed"
	BodyTooLarge       Code = "body_too_large"
	HeaderTooLarge     Code = "header_too_large"
	BadRequest         Code = "bad_request"
	Misdirected        Code = "misdirected_request"
)

// Failures of the upstream.
const (
	UpstreamDNS         Code = "upstream_dns"
	UpstreamRefused     Code = "upstream_refused"
	UpstreamTimeout     Code = "upstream_timeout"
	UpstreamCertificate Code = "upstream_certificate"
	UpstreamProxy       Code = "upstream_proxy"
	UpstreamFailed      Code = "upstream_failed"
	Unmaskable          Code = "unmaskable_response"
	TokenUnavailable    Code = "token_unavailable"
	DockerUnavailable   Code = "docker_unavailable"
)

// Endings that only the log can tell of.
const (
	BodyCut    Code = "body_cut"
	ClientLeft Code = "client_left"
	// Unfinished marks a secret's use whose end is not in the record.
	Unfinished Code = "unfinished"
)

// Refusal says what was refused and why, and what would allow it.
type Refusal struct {
	Code        Code   `json:"code"`
	Message     string `json:"message"`
	Remediation string `json:"remediation"`
	// Rule names the rule that refused, if one did.
	Rule string `json:"-"`
	// RetryAfter is set when the same request will pass later. The status is then 429 or 503.
	RetryAfter time.Duration `json:"-"`
	// Reply, if set, is sent in place of Status and JSON.
	Reply *Reply `json:"-"`
}

// Reply is a refusal in the client's own protocol, such as git's.
type Reply struct {
	Status      int
	ContentType string
	Body        []byte
}

// maxExcerpt bounds the agent's text within a message.
const maxExcerpt = 512

// Excerpt returns the agent's text for use in a message, or only its length if it is
// long. It never cuts: the log could not recognise the first half of a secret.
func Excerpt(text string) string {
	if len(text) > maxExcerpt {
		return fmt.Sprintf("[%d bytes]", len(text))
	}
	return text
}

func (r *Refusal) Error() string { return r.Message }

// Upstream reports whether the policy allowed the traffic and the other side failed.
func (r *Refusal) Upstream() bool {
	switch r.Code {
	case UpstreamDNS, UpstreamRefused, UpstreamTimeout, UpstreamCertificate, UpstreamProxy, UpstreamFailed, Unmaskable, TokenUnavailable, DockerUnavailable:
		return true
	}
	return false
}

// Status is the HTTP status that carries the refusal.
func (r *Refusal) Status() int {
	switch {
	case r.Upstream():
		return http.StatusBadGateway
	case r.Code == RateLimited:
		return http.StatusTooManyRequests
	case r.RetryAfter > 0:
		return http.StatusServiceUnavailable
	case r.Code == BadRequest:
		return http.StatusBadRequest
	case r.Code == HeaderTooLarge:
		return http.StatusRequestHeaderFieldsTooLarge
	case r.Code == Misdirected:
		return http.StatusMisdirectedRequest
	}
	return http.StatusForbidden
}

// JSON is the body that carries the refusal.
func (r *Refusal) JSON() []byte {
	body, _ := json.Marshal(struct { // strings always encode
		Error *Refusal `json:"error"`
	}{r})
	return append(body, '\n')
}

// Missing refuses a request that needs a secret, one of whose values the gateway lacks.
func Missing(secret, value string) *Refusal {
	return &Refusal{
		Code: SecretMissing, Rule: "secret " + secret,
		Message:     "the request needs the secret " + value + ", and the gateway was started without it",
		Remediation: "Ask the operator to set " + value + " and start the sandbox again",
	}
}

// Invalid refuses a request that is not valid HTTP, or that the gateway cannot carry.
func Invalid(why string) *Refusal {
	return &Refusal{Code: BadRequest, Message: "the request cannot be carried: " + why, Remediation: "Send it again as valid HTTP"}
}

// Unstored refuses traffic that may leave only after what is written to the gateway's volume.
func Unstored(what string, cause error) *Refusal {
	return &Refusal{
		Code: StorageFailed, RetryAfter: 30 * time.Second,
		Message:     fmt.Sprintf("the traffic is refused, because the gateway cannot store %s: %v", what, cause),
		Remediation: "Ask the operator to free space on the disk of the gateway's volume, and try again",
	}
}
