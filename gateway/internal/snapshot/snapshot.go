// Package snapshot compiles a Setup into all that traffic is judged and carried by. A
// reload replaces the snapshot whole, so that no request sees half of a change.
package snapshot

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/gateway/internal/credential"
	"github.com/postern-sandbox/postern/gateway/internal/dial"
	"github.com/postern-sandbox/postern/gateway/internal/eventlog"
	"github.com/postern-sandbox/postern/gateway/internal/mask"
	"github.com/postern-sandbox/postern/gateway/internal/mint"
	"github.com/postern-sandbox/postern/gateway/internal/nameserver"
	"github.com/postern-sandbox/postern/gateway/internal/resolve"
	"github.com/postern-sandbox/postern/gateway/internal/upstream"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
	"github.com/postern-sandbox/postern/internal/secret"
)

// shortSecret is the length below which a value is likely to occur by chance.
const shortSecret = 8

// Snapshot is all that follows from one Setup. It never changes.
type Snapshot struct {
	Policy      *policy.Policy
	Limits      gatewayconf.Limits
	Credentials credential.Store
	Sources     map[string]*mint.Source
	Dialer      *dial.Dialer
	Upstream    *upstream.Client
	Nameserver  *nameserver.Server
	// Values are the secrets to mask, and KeyIDs those of them that are the IDs of AWS keys.
	Values     []mask.Secret
	KeyIDs     []string
	Level      slog.Level
	ExtraRoots string
	Warnings   []string

	local *dial.Local
	// inForce ends with Retire.
	inForce context.Context
	retire  context.CancelFunc
}

// Compiler holds what outlives a reload.
type Compiler struct {
	Local  *dial.Local
	Open   dial.Func
	Log    *eventlog.Log
	Book   *nameserver.Book
	Vault  *mint.Vault
	Memory *budget.Budget
	Paused func() *refusal.Refusal
}

// Retire says that another snapshot is in force, or none. Requests under way go on.
func (s *Snapshot) Retire() {
	s.retire()
	s.Upstream.Close()
}

// AfterRetire calls f, in its own goroutine, once s is retired, unless stop is called first.
func (s *Snapshot) AfterRetire(f func()) (stop func() bool) { return context.AfterFunc(s.inForce, f) }

// Closed returns the setup that refuses everything.
func Closed() contract.Setup {
	return contract.Setup{Config: gatewayconf.Config{
		Egress: gatewayconf.Egress{
			Default: gatewayconf.DefaultNone,
			Limits:  gatewayconf.Limits{Connections: 64, DNSPerSecond: 100, HeaderSize: 64 << 10, Handshake: 5 * time.Second},
		},
		LinkBlock: netip.MustParsePrefix("100.127.0.0/16"),
		Log:       gatewayconf.Log{Level: "info"},
	}}
}

// Compile puts nothing in force. Its errors may quote a secret.
func (c *Compiler) Compile(setup contract.Setup) (s *Snapshot, err error) {
	cfg := setup.Config
	s = &Snapshot{Limits: cfg.Egress.Limits, ExtraRoots: cfg.ExtraRoots, local: c.Local}
	s.inForce, s.retire = context.WithCancel(context.Background())
	if err := errors.Join(checkConfig(cfg), s.Level.UnmarshalText([]byte(cfg.Log.Level))); err != nil {
		return nil, err
	}
	if s.Policy, err = policy.New(cfg); err != nil {
		return nil, err
	}
	s.Warnings = s.Policy.Warnings()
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
	resolver := resolve.New(cfg.DNS.Upstreams, s.Policy.FixedAddr)
	s.Dialer = &dial.Dialer{Resolver: resolver, Classify: s.Policy.Classify, Proxy: proxy, Timeout: s.Limits.Handshake, Open: c.Open}
	s.Upstream = upstream.New(s.Dialer, roots, c.Memory)
	s.Nameserver = &nameserver.Server{
		Policy: s.Policy, Resolver: resolver, Book: c.Book, Log: c.Log, Block: cfg.LinkBlock, Paused: c.Paused,
		Proxied: func(name string) bool { return proxy.Takes(policy.Destination{Host: pattern.Host{Name: name}}) },
		Limiter: rate.NewLimiter(rate.Limit(s.Limits.DNSPerSecond), s.Limits.DNSPerSecond),
	}
	return s, c.compileCredentials(s, setup, roots)
}

// checkConfig guards against a configuration that did not come from package config.
func checkConfig(cfg gatewayconf.Config) error {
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

// checkValues fills Values. An input, such as a refresh token, goes by its secret's name,
// because that is how the masker knows which values are bound to a host.
func (s *Snapshot) checkValues(setup contract.Setup) error {
	for _, name := range slices.Sorted(maps.Keys(setup.Secrets)) {
		value := setup.Secrets[name]
		if value == "" {
			continue
		}
		if err := secret.Check(name, value); err != nil {
			return err
		}
		if len(value) < shortSecret {
			s.Warnings = append(s.Warnings, name+" is so short that ordinary text may match it, and be masked")
		}
		if setup.Config.Secrets[name].AWS != nil {
			s.KeyIDs = append(s.KeyIDs, value)
		}
		before := len(s.Values)
		for owner, spec := range setup.Config.Secrets {
			if owner == name || slices.Contains(slices.Collect(maps.Values(spec.Inputs)), name) {
				s.Values = append(s.Values, mask.Secret{Name: owner, Value: secret.Telltale(value)})
			}
		}
		if len(s.Values) == before {
			s.Values = append(s.Values, mask.Secret{Name: name, Value: value})
		}
	}
	return nil
}

func (c *Compiler) compileCredentials(s *Snapshot, setup contract.Setup, roots *x509.CertPool) (err error) {
	s.Sources = map[string]*mint.Source{}
	for name, spec := range setup.Config.Secrets {
		if !spec.Minted() {
			continue
		}
		calls := ownCalls{snapshot: s, roots: roots, log: c.Log, secret: name}
		if s.Sources[name], err = c.Vault.Source(name, spec, setup.Secrets, calls.client()); err != nil {
			return err
		}
	}
	s.Credentials = credential.NewStore(setup.Config.Secrets, setup.Secrets, s.Sources)
	return nil
}
