package plugins_test

import (
	"fmt"
	"testing"
)

func TestClaudeCodeOnBedrockNeedsOnlyAWSsKey(t *testing.T) {
	for options, want := range map[string]string{
		"":                                      "[ANTHROPIC_API_KEY]  ",
		"bedrock: us-east-1":                    "[AWS_ACCESS_KEY_ID] 1 us-east-1",
		"bedrock: us-east-1, bedrock_key: true": "[AWS_BEARER_TOKEN_BEDROCK] 1 us-east-1",
	} {
		cfg := parse(t, "plugins: {claude-code: {"+options+"}}")
		if got := fmt.Sprintf("%v %s %s", cfg.SecretNames(), cfg.Agent.Env["CLAUDE_CODE_USE_BEDROCK"], cfg.Agent.Env["AWS_REGION"]); got != want {
			t.Errorf("%q: got %q, want %q", options, got, want)
		}
	}
	wantCalls(t, "claude-code: {bedrock: us-east-1, bedrock_key: true}", `
		pass POST bedrock-runtime.us-east-1.amazonaws.com/model/a/invoke | Authorization: Bearer $AWS_BEARER_TOKEN_BEDROCK
		foreign_credential POST bedrock-runtime.us-east-1.amazonaws.com/model/a/invoke | Authorization: Bearer theirs
		host_not_allowed POST api.anthropic.com/v1/messages`)
}
