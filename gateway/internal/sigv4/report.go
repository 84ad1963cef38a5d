package sigv4

import (
	"encoding/json"
	"fmt"
	"html"
	"strings"

	"github.com/postern-sandbox/postern/gateway/internal/form"
	"github.com/postern-sandbox/postern/gateway/internal/wire"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// Report words a refusal as the request's service would, or its client could not show it.
// It returns nil for a request that is not signed.
func Report(req *wire.Request, r *refusal.Refusal) *refusal.Reply {
	parts := authorization.FindStringSubmatch(req.Header.Get("Authorization"))
	if parts == nil {
		return nil
	}
	text := "Postern: " + r.Message + ". " + r.Remediation
	failure := fmt.Sprintf("<Error><Code>AccessDenied</Code><Message>%s</Message></Error>", html.EscapeString(text))
	switch service := parts[2]; {
	case (&Request{service: service}).isS3():
	case service == "ec2":
		failure = "<Response><Errors>" + failure + "</Errors></Response>"
	case strings.HasPrefix(req.Header.Get("Content-Type"), form.URLEncoded), service == "route53", service == "cloudfront":
		failure = "<ErrorResponse>" + failure + "</ErrorResponse>"
	default:
		body, _ := json.Marshal(struct { // strings always encode
			Type    string           `json:"__type"`
			Message string           `json:"message"`
			Error   *refusal.Refusal `json:"error"`
		}{"AccessDeniedException", text, r})
		return &refusal.Reply{Status: r.Status(), ContentType: "application/json", Body: body}
	}
	return &refusal.Reply{Status: r.Status(), ContentType: "text/xml", Body: []byte(failure)}
}
