package dial

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"syscall"

	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const tryAgain = "The sandbox allows this, and the server or the way to it failed. Check the address, or try again"

func unresolved(dest policy.Destination, cause error) *refusal.Refusal {
	return &refusal.Refusal{
		Code:        refusal.UpstreamDNS,
		Message:     fmt.Sprintf("%s cannot be resolved in DNS: %v", dest.Host, cause),
		Remediation: "Check the name. If it is right, ask the operator to check dns.upstreams",
	}
}

// Failure names the cause of an error on the way to dest.
func Failure(dest policy.Destination, cause error) *refusal.Refusal {
	if known, ok := errors.AsType[*refusal.Refusal](cause); ok {
		return known
	}
	failure := func(code refusal.Code, what, remediation string) *refusal.Refusal {
		return &refusal.Refusal{Code: code, Message: fmt.Sprintf("%s %s: %v", dest, what, cause), Remediation: remediation}
	}
	var netErr net.Error
	switch {
	case errors.As(cause, new(*tls.CertificateVerificationError)):
		return failure(refusal.UpstreamCertificate, "has a certificate that failed verification, so nothing was sent",
			"If a private authority signs it, ask the operator to add that authority to tls.extra_roots")
	case errors.Is(cause, syscall.ECONNREFUSED):
		return failure(refusal.UpstreamRefused, "refused the connection", tryAgain)
	case errors.As(cause, &netErr) && netErr.Timeout():
		return failure(refusal.UpstreamTimeout, "timed out", tryAgain)
	}
	return failure(refusal.UpstreamFailed, "failed", tryAgain)
}
