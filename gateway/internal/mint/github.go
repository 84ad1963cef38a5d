package mint

import (
	"context"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/secret"
)

// GitHub accepts an assertion that expires within ten minutes. These allow a minute of clock skew either way.
const (
	assertionAge  = time.Minute
	assertionLife = 9 * time.Minute
)

func parseKey(der []byte) (*rsa.PrivateKey, error) {
	key, _ := x509.ParsePKCS8PrivateKey(der)
	if key, ok := key.(*rsa.PrivateKey); ok {
		return key, nil
	}
	return x509.ParsePKCS1PrivateKey(der)
}

func (s *Source) installationToken(ctx context.Context) (lease, error) {
	app := s.spec.GitHubApp
	assertion, err := s.assertion()
	if err != nil {
		return lease{}, err
	}
	id, err := s.installation(ctx, assertion)
	if err != nil {
		return lease{}, err
	}
	narrowed := struct {
		Repositories []string          `json:"repositories,omitempty"`
		Permissions  map[string]string `json:"permissions,omitempty"`
	}{Permissions: map[string]string{}}
	for _, repo := range app.Repos {
		_, name, _ := strings.Cut(repo, "/")
		narrowed.Repositories = append(narrowed.Repositories, name)
	}
	for _, permission := range app.Permissions {
		name, level, _ := strings.Cut(permission, ":")
		narrowed.Permissions[name] = level
	}
	var answer struct {
		Token     string
		ExpiresAt time.Time `json:"expires_at"`
	}
	header, err := s.do(ctx, call{fmt.Sprintf("%s/app/installations/%d/access_tokens", app.APIURL, id), assertion, narrowed}, &answer)
	if err != nil {
		return lease{}, err
	}
	issued, err := http.ParseTime(header.Get("Date")) // the end is by GitHub's clock
	if err != nil {
		issued = s.now()
	}
	return s.newLease(answer.Token, answer.ExpiresAt.Sub(issued))
}

func (s *Source) assertion() (string, error) {
	key, err := parseKey(secret.KeyBytes(s.inputs[gatewayconf.PrivateKey]))
	if err != nil {
		return "", err
	}
	assertion, err := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.RegisteredClaims{
		Issuer:   s.spec.GitHubApp.AppID,
		IssuedAt: jwt.NewNumericDate(s.now().Add(-assertionAge)), ExpiresAt: jwt.NewNumericDate(s.now().Add(assertionLife)),
	}).SignedString(key)
	s.token.vault.Learn(s.name, assertion)
	return assertion, err
}

func (s *Source) installation(ctx context.Context, assertion string) (int, error) {
	app := s.spec.GitHubApp
	found := []struct{ ID int }{{app.Installation}}
	var err error
	switch {
	case app.Installation != 0:
	case len(app.Repos) > 0:
		_, err = s.do(ctx, call{url: app.APIURL + "/repos/" + app.Repos[0] + "/installation", bearer: assertion}, &found[0])
	default:
		_, err = s.do(ctx, call{url: app.APIURL + "/app/installations", bearer: assertion}, &found)
	}
	if err == nil && len(found) != 1 {
		err = errors.New("the app has no installation, or several: name its repositories or its installation")
	}
	if err != nil {
		return 0, err
	}
	return found[0].ID, nil
}
