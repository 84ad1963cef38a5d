package pipeline

import (
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/postern-sandbox/postern/gateway/internal/credential"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/gateway/internal/nameserver"
	"github.com/postern-sandbox/postern/gateway/internal/resolve"
	"github.com/postern-sandbox/postern/gateway/internal/upstream"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/secret"
)

// shortSecret is the length below which a value is likely to occur by chance.
const shortSecret = 8

// setting is all that follows from one Setup. A reload replaces it whole.
type setting struct {
	policy      *policy.Policy
	credentials credential.Store
	sources     map[string]*mint.Source
	values      []mask.Secret
	dialer      *dial.Dialer
	upstream    *upstream.Client
	nameserver  *nameserver.Server
	limits      gatewayconf.Limits
	level       slog.Level
	extraRoots  string
	warnings    []string
	// replaced is closed when another setting is in force.
	replaced chan struct{}
}

func closedSetup() contract.Setup {
	return contract.Setup{Config: gatewayconf.Config{
		Egress: gatewayconf.Egress{
			Default: gatewayconf.DefaultNone,
			Limits:  gatewayconf.Limits{Connections: 64, DNSPerSecond: 100, HeaderSize: 64 << 10, Handshake: 5 * time.Second},
		},
		LinkBlock: netip.MustParsePrefix("100.127.0.0/16"),
		Log:       gatewayconf.Log{Level: "info"},
	}}
}

func (p *Pipeline) compile(setup contract.Setup) (s *setting, err error) {
	cfg := setup.Config
	s = &setting{limits: cfg.Egress.Limits, extraRoots: cfg.ExtraRoots, replaced: make(chan struct{})}
	if err := errors.Join(checkSnapshot(cfg), s.level.UnmarshalText([]byte(cfg.Log.Level))); err != nil {
		return nil, err
	}
	if s.policy, err = policy.New(cfg); err != nil {
		return nil, err
	}
	s.warnings = s.policy.Warnings()
	if err := s.checkValues(setup); err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		return nil, fmt.Errorf("reading the system's root certificates: %w", err)
	}
	if cfg.ExtraRoots != "" && !roots.AppendCertsFromPEM([]byte(cfg.ExtraRoots)) {
		return nil, errors.New("tls.extra_roots holds no certificate")
	}
	proxy, err := dial.NewProxy(cfg.Egress.Proxy, setup.Secrets[gatewayconf.ProxyPassword], roots)
	if err != nil {
		return nil, fmt.Errorf("egress.proxy: %w", err)
	}
	resolver := resolve.New(cfg.DNS.Upstreams, s.policy.FixedAddr)
	s.dialer = &dial.Dialer{
		Resolver: resolver, Policy: s.policy, Local: p.options.Local, Proxy: proxy,
		Timeout: s.limits.Handshake, Open: p.options.Open,
	}
	s.upstream = upstream.New(s.dialer, roots)
	s.nameserver = &nameserver.Server{
		Policy: s.policy, Resolver: resolver, Book: p.book, Log: p.log, Block: cfg.LinkBlock, Paused: p.Paused,
		Proxied: func(name string) bool { return proxy.Takes(policy.Destination{Host: pattern.Host{Name: name}}) },
		Limiter: rate.NewLimiter(rate.Limit(s.limits.DNSPerSecond), s.limits.DNSPerSecond),
	}
	return s, p.compileCredentials(s, setup, roots)
}

// checkSnapshot guards against a snapshot that did not come from package config.
func checkSnapshot(cfg gatewayconf.Config) error {
	limits := cfg.Egress.Limits
	if limits.Connections <= 0 || limits.DNSPerSecond <= 0 || limits.HeaderSize <= 0 || limits.Handshake <= 0 {
		return errors.New("egress.limits: each must be above 0")
	}
	if !cfg.LinkBlock.Addr().Is4() || cfg.LinkBlock.Bits() != 16 {
		return errors.New("network.link_block: expected an IPv4 /16")
	}
	for name, binding := range cfg.Secrets {
		if binding.Placeholder == "" {
			return fmt.Errorf("secrets.%s: it has no placeholder", name)
		}
	}
	return nil
}

// checkValues names each input by its secret, since a mask waits only for a host's own.
func (s *setting) checkValues(setup contract.Setup) error {
	for _, name := range slices.Sorted(maps.Keys(setup.Secrets)) {
		value := setup.Secrets[name]
		if value == "" {
			continue
		}
		if err := secret.Check(name, value); err != nil {
			return err
		}
		if len(value) < shortSecret {
			s.warnings = append(s.warnings, name+" is so short that ordinary text may match it, and be masked")
		}
		before := len(s.values)
		for owner, spec := range setup.Config.Secrets {
			if owner == name || slices.Contains(slices.Collect(maps.Values(spec.Inputs)), name) {
				s.values = append(s.values, mask.Secret{Name: owner, Value: secret.Telltale(value)})
			}
		}
		if len(s.values) == before {
			s.values = append(s.values, mask.Secret{Name: name, Value: value})
		}
	}
	return nil
}

func (p *Pipeline) compileCredentials(s *setting, setup contract.Setup, roots *x509.CertPool) (err error) {
	s.sources = map[string]*mint.Source{}
	for name, spec := range setup.Config.Secrets {
		if !spec.Minted() {
			continue
		}
		calls := ownCalls{dialer: s.dialer, roots: roots, record: p.Record, secret: name}
		if s.sources[name], err = p.vault.Source(name, spec, setup.Secrets, calls.client()); err != nil {
			return err
		}
	}
	s.credentials = credential.NewStore(setup.Config.Secrets, setup.Secrets, s.sources)
	return nil
}

// publicRoots returns the system's bundle, ending in a line break, or nothing.
func publicRoots() []byte {
	bundle, err := os.ReadFile(contract.SystemBundle)
	if err != nil {
		return nil
	}
	return append(bundle, '\n')
}
