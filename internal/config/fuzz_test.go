package config_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/config"
	"github.com/postern-sandbox/postern/internal/policy"
)

// FuzzParse checks that any text is a configuration that the gateway takes, or an error with a place.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		"version: 1\nagent: {ports: ['1:2'], mounts: ['a:/b:ro'], limits: {memory: 4g}, files: {a: b}, hide: [.env]}\nservices: {db: {image: a}}",
		"version: 1\nplugins: {github: {push: [a/*]}, aws: true, telegram: {chats: [1], command: [a]}}",
		"version: 1\nsecrets: {K: &k {hosts: [a.test], set: {A: b}, oauth: {server: 'https://a.test'}}, L: {<<: *k, placeholder: l}}",
		"version: 1\negress: {default: ask, proxy: 'http://a:b@c.test', rules: [{allow: ['*.a.test:*'], paths: [/a/**], push: {refs: [a]}, mcp: {tools: [a]}}]}",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		cfg, err := config.Parse([]byte(text), "/absent/postern.yaml")
		if err != nil {
			if !errors.As(err, new(*config.Error)) {
				t.Errorf("the error has no place: %v", err)
			}
			return
		}
		cfg.TLS.ExtraRoots = nil
		gateway, err := cfg.Gateway()
		if err == nil {
			_, err = policy.New(gateway)
		}
		if err != nil {
			t.Errorf("it is taken, and then: %v", err)
		}
	})
}

func TestInputPastALimitIsRefused(t *testing.T) {
	laughs := "x0: &x0 [a, a]\n"
	for i := 1; i < 40; i++ {
		laughs += fmt.Sprintf("x%d: &x%[1]d {<<: [*x%d, *x%[2]d], a: [*x%[2]d, *x%[2]d]}\n", i, i-1)
	}
	wide := "version: 1\negress: {rules: [&r {allow: &h [" + strings.Repeat("a.test,", 1000) + "]}" + strings.Repeat(", *r", 1000) + "]}"
	for name, text := range map[string]string{
		"aliases in layers":    "version: 1\n" + laughs + "agent: *x39",
		"aliases side by side": wide,
		"an alias of itself":   "version: 1\nagent: &a {<<: *a}",
		"nesting":              "version: 1\nagent: " + strings.Repeat("[", 100_000),
	} {
		if _, err := config.Parse([]byte(text), "postern.yaml"); err == nil || len(err.Error()) > 64<<10 {
			t.Errorf("%s: got %.200v", name, err)
		}
	}
}
