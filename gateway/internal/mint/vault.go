// Package mint obtains short-lived tokens, keeps them fresh, and stores the OAuth logins
// that they come from. Several gateways can share one folder of logins.
package mint

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/secret"
)

// Vault holds the tokens of one gateway, across reloads.
type Vault struct {
	// Dir is the folder of the stored logins; see OpenStore.
	Dir string
	Now func() time.Time
	// Learn is given each new secret value before it is used, so that it can be masked.
	Learn func(name string, values ...string)
	// Renewed is told how each renewal ended.
	Renewed func(name string, err error)

	mu     sync.Mutex
	tokens map[string]*token
}

// Source gives the values of one minted secret under one configuration.
type Source struct {
	token  *token
	name   string
	spec   gatewayconf.Secret
	inputs map[string]string // by the keys of spec.Inputs
	client *http.Client
	// digest changes with all that a token depends on.
	digest string
}

// Source checks a minted secret, and changes nothing until Activate. Every call of
// the secret's servers goes through client.
func (v *Vault) Source(name string, spec gatewayconf.Secret, values map[string]string, client *http.Client) (*Source, error) {
	s := &Source{name: name, spec: spec, inputs: map[string]string{}, client: client}
	for key, valueName := range spec.Inputs {
		s.inputs[key] = values[valueName]
	}
	if spec.OAuth != nil && !filepath.IsLocal(s.file()) {
		return nil, fmt.Errorf("secrets.%s: its token would be stored outside the gateway's store", name)
	}
	if key := s.inputs[gatewayconf.PrivateKey]; key != "" {
		if _, err := parseKey(secret.KeyBytes(key)); err != nil {
			return nil, fmt.Errorf("%s is not an RSA private key: supply the whole .pem file from the app's settings", spec.Inputs[gatewayconf.PrivateKey])
		}
	}
	s.digest = digest(spec.OAuth, spec.GitHubApp, s.inputs)

	v.mu.Lock()
	defer v.mu.Unlock()
	if v.tokens == nil {
		v.tokens = map[string]*token{}
	}
	if v.tokens[name] == nil {
		v.tokens[name] = &token{vault: v}
	}
	s.token = v.tokens[name]
	return s, nil
}

// Close waits for renewals under way, whose answers may hold the only refresh token that works.
func (v *Vault) Close() {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, t := range v.tokens {
		t.work.Lock()
		t.closed = true
		_ = t.flush() // a last try
		t.work.Unlock()
	}
}

func digest(parts ...any) string {
	text, _ := json.Marshal(parts) // they are strings and structs of strings
	return fmt.Sprintf("%x", sha256.Sum256(text))
}

// obtain gets a token other than the rejected one. The caller holds token.work.
func (s *Source) obtain(rejected string) (lease, error) {
	for key, name := range s.spec.Inputs {
		if s.inputs[key] == "" {
			return lease{}, missingError(name)
		}
	}
	if s.hasLogin() {
		return s.locked(func(ctx context.Context) (lease, error) { return s.refresh(ctx, rejected) })
	}
	ctx, cancel := context.WithTimeout(context.Background(), renewTimeout)
	defer cancel()
	if s.spec.GitHubApp != nil {
		return s.installationToken(ctx)
	}
	return s.clientCredentials(ctx)
}
