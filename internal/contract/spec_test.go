package contract

import (
	"strings"
	"testing"
)

func TestParseSpecs(t *testing.T) {
	const link = `{"peer":"agent","index":0,"block":"100.127.0.0/16"}`
	agent := func(text string) error { _, err := ParseAgentSpec(text); return err }
	gateway := func(text string) error { _, err := ParseGatewaySpec(text); return err }
	tests := []struct {
		parse      func(string) error
		text, want string
	}{
		{agent, `{"link":` + link + `,"user":{"uid":0,"gid":0}}`, ""},
		{agent, ``, "$POSTERN_AGENT is missing"},
		{agent, `{}`, "needs a peer"},
		{agent, `{"link":{"peer":"a","block":"fd00::/16"}}`, "IPv4 /16"},
		{agent, `{"link":` + link + `,"user":{"uid":-1,"gid":5}}`, "not a user"},
		{agent, `{"link":` + link + `,"user":{"uid":5,"gid":4294967295}}`, "not a user"},
		{gateway, `{"links":[` + link + `]}`, ""},
		{gateway, `{}`, "no link"},
		{gateway, `{"links":[{"peer":"a","index":128,"block":"100.127.0.0/16"}]}`, "below 128"},
		{gateway, `{"links":[` + link + `,` + link + `]}`, "two links"},
	}
	for _, tt := range tests {
		err := tt.parse(tt.text)
		if (err == nil) != (tt.want == "") || err != nil && !strings.Contains(err.Error(), tt.want) {
			t.Errorf("parse(%s) = %v, want %q", tt.text, err, tt.want)
		}
	}
}
