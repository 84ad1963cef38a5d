// Package awshost tells the endpoints of AWS's services from the customers' servers that
// share their domains. It knows the shapes of the former, so a new kind of name is a customer's.
package awshost

import (
	"regexp"
	"slices"
	"strings"
)

// Owner says who runs the server of a host name.
type Owner int

const (
	// Outside is a name that is not in a domain of AWS's.
	Outside Owner = iota
	// Service is an endpoint that AWS runs.
	Service
	// Customer is any other name in those domains, such as an instance, a load balancer or an API.
	Customer
)

// Host is what a name says about its server.
type Host struct {
	Owner Owner
	// Region is "" if the name has none.
	Region string
	// endpoint is a Service's name without its domain, region, and bucket or other resource.
	endpoint string
}

const region = `[a-z]{2,4}(?:-gov|-iso[a-z]?|-de)?-(?:north|south|east|west|central)(?:east|west)?-\d+`

var (
	domain     = regexp.MustCompile(`\.(amazonaws\.(com|com\.cn|eu)|api\.amazonwebservices\.(com\.cn|eu)|(api|on)\.aws)$`)
	regionName = regexp.MustCompile(`^` + region + `$`)
	// oldRegional are the older spellings of S3's and SQS's regional endpoints.
	oldRegional = regexp.MustCompile(`(?:^|\.)s3-(?:fips-)?(` + region + `)$|^(` + region + `)\.queue$`)
	// resourceEndpoint is one that AWS runs although a bucket, an account or a stream comes before it.
	resourceEndpoint = regexp.MustCompile(`^(s3(-accelerate|-accesspoint|-control|-external-1|-global|-outposts|express-.+)?|` +
		`codeartifact|ddb|ecr|(control|data)-kinesis|kinesisvideo|mediaconvert|mediastore|timestream)$`)

	// qualifiers may follow a service's label.
	qualifiers = []string{"dualstack", "global", "us-gov"}
	// subdomains may come before it. AWS gives no customer such a plain name.
	subdomains = strings.Fields(`a2i-runtime admin api api-fulfill ats catalog cn controlplane cp data data-ats dataplane dp edge
		entitlement env featurestore-runtime fips geofencing global greengrass-ats iot-tunneling jobs management maps
		metadata metering metrics models monitor ops participant places portal routes runtime scheduling sms-voice
		streaming streams subscribe tracking tunneling`)
)

// Parse takes a name in lower case, with no final dot.
func Parse(name string) Host {
	at := domain.FindStringIndex(name)
	if at == nil {
		return Host{Owner: Outside}
	}
	name = name[:at[0]]
	if old := oldRegional.FindStringSubmatch(name); old != nil && old[1] != "" {
		return Host{Service, old[1], "s3"}
	} else if old != nil {
		return Host{Service, old[2], "sqs"}
	}
	host := Host{Owner: Customer}
	labels := strings.Split(strings.ReplaceAll(name, "-fips", ""), ".")
	for ; len(labels) > 1; labels = labels[:len(labels)-1] {
		if last := labels[len(labels)-1]; host.Region == "" && regionName.MatchString(last) {
			host.Region = last
		} else if !slices.Contains(qualifiers, last) {
			break
		}
	}
	before, last := labels[:len(labels)-1], labels[len(labels)-1]
	switch {
	case resourceEndpoint.MatchString(last):
		host.Owner, host.endpoint = Service, last
	case !slices.ContainsFunc(before, func(label string) bool { return !slices.Contains(subdomains, label) }):
		host.Owner, host.endpoint = Service, strings.Join(labels, ".")
	}
	return host
}

// otherNames has the services whose endpoints do not hold the name that they sign under.
var otherNames = map[string][]string{
	"aws-marketplace":                 {"marketplace"},
	"awsssoportal":                    {"sso"},
	"connect":                         {"contact-lens"},
	"dynamodb":                        {"ddb"},
	"elasticfilesystem":               {"efs"},
	"es":                              {"aos"},
	"geo-maps":                        {"geo"},
	"geo-places":                      {"geo"},
	"geo-routes":                      {"geo"},
	"ingestionservice":                {"importexport"},
	"iot-jobs-data":                   {"iot"},
	"iotdata":                         {"iot"},
	"ioteventsdata":                   {"iotevents"},
	"iotsecuredtunneling":             {"tunneling"},
	"mgh":                             {"migrationhub"},
	"mobiletargeting":                 {"pinpoint"},
	"route53-recovery-control-config": {"arc-recovery-control-config"},
	"ses":                             {"email", "mail-manager"},
	"sqs":                             {"queue"},
	"sso-oauth":                       {"oidc"},
}

// Serves reports whether h is an endpoint of the service that signs under this name, in lower case.
func (h Host) Serves(service string) bool {
	words := strings.FieldsFunc(h.endpoint, func(r rune) bool { return r == '.' || r == '-' })
	for _, name := range append([]string{service}, otherNames[service]...) {
		for i := range words {
			if strings.HasPrefix(strings.Join(words[i:], ""), strings.ReplaceAll(name, "-", "")) {
				return true
			}
		}
	}
	return false
}
