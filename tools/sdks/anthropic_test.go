package sdks

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/anthropics/anthropic-sdk-go/v2"
)

func question(blocks ...anthropic.ContentBlockParamUnion) anthropic.MessageNewParams {
	return anthropic.MessageNewParams{
		Model: "model", MaxTokens: 100,
		Messages: []anthropic.MessageParam{anthropic.NewUserMessage(append(blocks, anthropic.NewTextBlock("ping "+far))...)},
	}
}

func TestAnthropicWorks(t *testing.T) {
	client := anthropic.NewClient()
	params := question(anthropic.NewImageBlockBase64("image/png", strings.Repeat("AAAA", 30<<18)), anthropic.NewImageBlock(anthropic.URLImageSourceParam{URL: near}))
	answer, err := client.Messages.New(t.Context(), params)
	check(t, err)
	wantPong(t, answer.Content[0].Text)

	stream, text := client.Messages.NewStreaming(t.Context(), question()), ""
	for stream.Next() {
		text += stream.Current().Delta.Text
	}
	check(t, stream.Err())
	wantPong(t, text)

	params = question()
	params.Tools = []anthropic.ToolUnionParam{{OfTool: &anthropic.ToolParam{Name: "open", InputSchema: anthropic.ToolInputSchemaParam{Properties: schema}}}}
	call, err := client.Messages.New(t.Context(), params)
	check(t, err)
	if !strings.Contains(string(call.Content[0].Input), far) {
		t.Fatalf("got %s, want a call of the tool", call.RawJSON())
	}
	params.Messages = append(params.Messages, call.ToParam(), anthropic.NewUserMessage(anthropic.NewToolResultBlock(call.Content[0].ID, "done", false)))
	answer, err = client.Messages.New(t.Context(), params)
	check(t, err)
	wantPong(t, answer.Content[0].Text)
}

func TestAnthropicIsNoWayRound(t *testing.T) {
	client, ctx := anthropic.NewClient(), t.Context()
	withTool := func(tool anthropic.ToolUnionParam) error {
		params := question()
		params.Tools = []anthropic.ToolUnionParam{tool}
		return errorOf(client.Messages.New(ctx, params))
	}
	wantRefused(t, withTool(anthropic.ToolUnionParam{OfWebFetchTool20250910: &anthropic.WebFetchTool20250910Param{}}), "web_fetch_20250910", "tools[0].type", "option fetch")
	wantRefused(t, withTool(anthropic.ToolUnionParam{OfWebFetchTool20250910: &anthropic.WebFetchTool20250910Param{AllowedDomains: []string{"far.test"}}}), allowFar)
	wantRefused(t, withTool(anthropic.ToolUnionParam{OfWebSearchTool20250305: &anthropic.WebSearchTool20250305Param{}}), "web_search_20250305", "option search")

	image := question(anthropic.NewImageBlock(anthropic.URLImageSourceParam{URL: far}))
	wantRefused(t, errorOf(client.Messages.New(ctx, image)), "messages[0].content[0].source.url", allowFar)
	wantRefused(t, client.Messages.NewStreaming(ctx, image).Err(), allowFar)
	late := question(anthropic.NewImageBlockBase64("image/png", strings.Repeat("AAAA", 30<<18)), anthropic.NewDocumentBlock(anthropic.URLPDFSourceParam{URL: far}))
	wantRefused(t, errorOf(client.Messages.New(ctx, late)), "messages[0].content[1].source.url", allowFar)
	wantRefused(t, errorOf(client.Beta.Messages.New(ctx, anthropic.BetaMessageNewParams{
		Model: "model", MaxTokens: 100, MCPServers: []anthropic.BetaRequestMCPServerURLDefinitionParam{{Name: "a", URL: far}},
	})), "mcp_servers[0].url", allowFar)
	wantRefused(t, errorOf(client.Messages.Batches.New(ctx, anthropic.MessageBatchNewParams{Requests: []anthropic.MessageBatchNewParamsRequest{
		{CustomID: "a", Params: anthropic.MessageBatchNewParamsRequestParams{Messages: image.Messages}},
	}})), "requests[0].params.messages", allowFar)

	wantRefused(t, errorOf(client.Beta.Environments.New(ctx, anthropic.BetaEnvironmentNewParams{Name: "open"})), "POST /v1/environments", "option hosted")
	wantRefused(t, errorOf(client.Beta.Agents.New(ctx, anthropic.BetaAgentNewParams{Name: "a"})), "POST /v1/agents", "option hosted")
	for path, body := range map[string]string{
		"v1/environments": `{"config":{"networking":{"type":"unrestricted"}}}`, "v1/sessions": "{}", "v1/deployments": "{}", "v1/vaults/a/credentials": "{}",
	} {
		wantRefused(t, client.Post(ctx, path, json.RawMessage(body), nil), path, "option hosted")
	}
}
