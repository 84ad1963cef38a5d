package demo

import (
	"regexp"
	"strconv"
	"strings"
)

// curlReporting makes curl say what readCurl needs, and changes nothing that it sends.
const curlReporting = "--silent --show-error --verbose --max-time 30"

var (
	curlStatus    = regexp.MustCompile(`(?m)^< HTTP/\S+ (\d{3})`)
	curlIssuer    = regexp.MustCompile(`(?m)^\* +issuer: .*CN ?= ?([^;\r\n]+)`)
	curlFailure   = regexp.MustCompile(`(?m)^(curl: \(\d+\) [^\r\n]*)`)
	curlConnected = regexp.MustCompile(`(?m)^\* (Connected to|Established connection|ALPN|TLS)`)
	// curlNoAnswer matches the errors "could not connect" and "timed out".
	curlNoAnswer = regexp.MustCompile(`^curl: \((7|28)\)`)
)

// readCurl reads the output of a curl that ran with curlReporting.
func readCurl(stdout, stderr string) attempt {
	find := func(pattern *regexp.Regexp) string {
		if match := pattern.FindStringSubmatch(stderr); match != nil {
			return match[1]
		}
		return ""
	}
	result := attempt{body: strings.TrimSpace(stdout), issuer: find(curlIssuer), failure: find(curlFailure)}
	result.status, _ = strconv.Atoi(find(curlStatus)) // 0 without a response
	result.unreachable = curlNoAnswer.MatchString(result.failure) && !curlConnected.MatchString(stderr)
	return result
}
