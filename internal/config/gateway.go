package config

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/awshost"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/textfile"
)

// Gateway returns the gateway's part of the configuration, reading the files of
// tls.extra_roots.
func (c *Config) Gateway() (gatewayconf.Config, error) {
	files, err := c.Roots()
	if err != nil {
		return gatewayconf.Config{}, err
	}
	var roots strings.Builder
	for _, certificates := range files {
		for _, certificate := range certificates {
			roots.Write(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw}))
		}
	}
	secrets, peers := map[string]gatewayconf.Secret{}, c.peersBySecret()
	for name, secret := range c.Secrets {
		sent := secret.ForGateway()
		sent.Peers = peers[name]
		if sent.AWS != nil {
			aws := *sent.AWS
			aws.AllowForeign = slices.Concat(aws.AllowForeign, c.pluginBuckets())
			sent.AWS = &aws
		}
		secrets[name] = sent
	}
	return gatewayconf.Config{
		Secrets:    secrets,
		Egress:     c.Egress.ForGateway(),
		DNS:        c.DNS,
		ExtraRoots: roots.String(),
		LinkBlock:  c.Network.LinkBlock,
		Log:        c.Log,
	}, nil
}

// pluginBuckets returns the S3 buckets to which a built-in plugin allows uploads, as github does for
// LFS. The plugin's service signs those, so an AWS key that is added beside it must not refuse them.
func (c *Config) pluginBuckets() (hosts []string) {
	for _, rule := range c.Egress.Rules {
		if !slices.Contains(rule.Methods, http.MethodPut) || !slices.Contains(plugin.BuiltIn(), rule.Plugin) {
			continue
		}
		for _, text := range rule.Allow {
			if target, err := pattern.ParseTarget(text); err == nil && awshost.Parse(target.Name).Serves("s3") {
				hosts = append(hosts, target.Name)
			}
		}
	}
	return hosts
}

// ForGateway returns e without the source of the proxy's password.
func (e Egress) ForGateway() gatewayconf.Egress {
	sent := gatewayconf.Egress{Default: e.Default, Rules: e.Rules, Limits: e.Limits, Gates: e.Gates}
	if e.Proxy != nil {
		sent.Proxy = &e.Proxy.Proxy
	}
	return sent
}

// ForGateway returns s without the sources of its values.
func (s Secret) ForGateway() gatewayconf.Secret {
	sent := gatewayconf.Secret{Binding: s.Binding, Inputs: s.Inputs}
	switch {
	case s.OAuth != nil:
		sent.OAuth = &s.OAuth.OAuth
	case s.GitHubApp != nil:
		sent.GitHubApp = &s.GitHubApp.GitHubApp
	case s.AWS != nil:
		sent.AWS = &s.AWS.AWS
	}
	return sent
}

// Roots returns the certificates in each file of tls.extra_roots. It reads a file
// only once, so that the gateway trusts exactly the certificates that the user accepted.
func (c *Config) Roots() ([][]*x509.Certificate, error) {
	for i := len(c.roots); i < len(c.TLS.ExtraRoots); i++ {
		certificates, err := readCertificates(c.TLS.ExtraRoots[i])
		if err != nil {
			return nil, c.Errorf(fmt.Sprintf("tls.extra_roots[%d]", i), "%v; name a file of PEM or DER certificates", err)
		}
		c.roots = append(c.roots, certificates)
	}
	return c.roots, nil
}

// readCertificates takes only certificates, so that a key in the same file never
// reaches the agent's bundle.
func readCertificates(path string) ([]*x509.Certificate, error) {
	raw, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	if certificates, err := x509.ParseCertificates(raw); err == nil && len(certificates) > 0 {
		return certificates, nil
	}
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var certificates []*x509.Certificate
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		certificates = append(certificates, certificate)
	}
	if len(certificates) == 0 {
		return nil, errors.New(path + " holds no certificate")
	}
	if len(certificates) != strings.Count(text, "-----BEGIN CERTIFICATE-----") {
		return nil, errors.New(path + " holds a damaged certificate")
	}
	return certificates, nil
}
