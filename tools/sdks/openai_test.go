package sdks

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/realtime"
	"github.com/openai/openai-go/v3/responses"
)

func prompt(tools ...responses.ToolUnionParam) responses.ResponseNewParams {
	return responses.ResponseNewParams{Model: "model", Tools: tools, Input: responses.ResponseNewParamsInputUnion{OfString: openai.String("ping " + far)}}
}

func promptWith(content responses.ResponseInputContentUnionParam) responses.ResponseNewParams {
	return responses.ResponseNewParams{Model: "model", Input: responses.ResponseNewParamsInputUnion{OfInputItemList: responses.ResponseInputParam{
		responses.ResponseInputItemParamOfMessage(responses.ResponseInputMessageContentListParam{content}, responses.EasyInputMessageRoleUser),
	}}}
}

func picture(url string) responses.ResponseInputContentUnionParam {
	return responses.ResponseInputContentUnionParam{OfInputImage: &responses.ResponseInputImageParam{ImageURL: openai.String(url)}}
}

func chatAbout(url string) openai.ChatCompletionNewParams {
	return openai.ChatCompletionNewParams{Model: "model", Messages: []openai.ChatCompletionMessageParamUnion{
		openai.UserMessage([]openai.ChatCompletionContentPartUnionParam{openai.ImageContentPart(openai.ChatCompletionContentPartImageImageURLParam{URL: url})}),
	}}
}

func TestOpenAIWorks(t *testing.T) {
	client, ctx := openai.NewClient(), t.Context()
	answer, err := client.Responses.New(ctx, promptWith(picture("data:image/png;base64,"+strings.Repeat("AAAA", 1<<20))))
	check(t, err)
	wantPong(t, answer.OutputText())
	chat, err := client.Chat.Completions.New(ctx, chatAbout(near))
	check(t, err)
	wantPong(t, chat.Choices[0].Message.Content)

	stream, text := client.Responses.NewStreaming(ctx, prompt()), ""
	for stream.Next() {
		text += stream.Current().AsResponseOutputTextDelta().Delta
	}
	check(t, stream.Err())
	wantPong(t, text)

	params := prompt(responses.ToolUnionParam{OfFunction: &responses.FunctionToolParam{Name: "open", Parameters: map[string]any{"properties": schema}}})
	answer, err = client.Responses.New(ctx, params)
	check(t, err)
	call := answer.Output[0].AsFunctionCall()
	if !strings.Contains(call.Arguments, far) {
		t.Fatalf("got %s, want a call of the tool", answer.RawJSON())
	}
	result := &responses.ResponseInputItemFunctionCallOutputParam{Output: responses.ResponseInputItemFunctionCallOutputOutputUnionParam{OfString: openai.String("done")}}
	params.Input = responses.ResponseNewParamsInputUnion{OfInputItemList: responses.ResponseInputParam{{OfFunctionCall: new(call.ToParam())}, {OfFunctionCallOutput: result}}}
	answer, err = client.Responses.New(ctx, params)
	check(t, err)
	wantPong(t, answer.OutputText())

	heard, err := client.Audio.Transcriptions.New(ctx, openai.AudioTranscriptionNewParams{
		Model: "model", Prompt: openai.String(far), File: openai.File(strings.NewReader("sound"), "a \"b\".wav", "audio/wav"),
	})
	check(t, err)
	wantPong(t, heard.Text)
}

func TestOpenAIIsNoWayRound(t *testing.T) {
	client, ctx := openai.NewClient(), t.Context()
	respond := func(params responses.ResponseNewParams) error { return errorOf(client.Responses.New(ctx, params)) }
	wantRefused(t, respond(prompt(responses.ToolParamOfWebSearch(responses.WebSearchToolTypeWebSearch))), "web_search", "tools[0].type", "option search")
	wantRefused(t, respond(prompt(responses.ToolParamOfWebSearchPreview(responses.WebSearchPreviewToolTypeWebSearchPreview))), "web_search_preview", "option search")
	wantRefused(t, respond(prompt(responses.ToolUnionParam{OfMcp: &responses.ToolMcpParam{ServerURL: openai.String(far)}})), "tools[0].server_url", allowFar)
	wantRefused(t, respond(prompt(responses.ToolUnionParam{OfMcp: &responses.ToolMcpParam{ConnectorID: "connector_gmail"}})), "connector_id", "option hosted")
	wantRefused(t, respond(prompt(responses.ToolUnionParam{OfMcp: &responses.ToolMcpParam{TunnelID: openai.String("a")}})), "tunnel_id", "option hosted")
	wantRefused(t, respond(promptWith(picture(far))), "input[0].content[0].image_url", allowFar)
	wantRefused(t, client.Responses.NewStreaming(ctx, promptWith(picture(far))).Err(), allowFar)
	wantRefused(t, respond(promptWith(responses.ResponseInputContentUnionParam{OfInputFile: &responses.ResponseInputFileParam{FileURL: openai.String(far)}})), "file_url", allowFar)
	wantRefused(t, respond(responses.ResponseNewParams{Prompt: responses.ResponsePromptParam{ID: "pmpt_a"}}), "prompt.id", "option stored")

	wantRefused(t, errorOf(client.Chat.Completions.New(ctx, chatAbout(far))), "image_url.url", allowFar)
	search := chatAbout(near)
	search.WebSearchOptions.SearchContextSize = "low"
	wantRefused(t, errorOf(client.Chat.Completions.New(ctx, search)), "web_search_options", "option search")
	wantRefused(t, errorOf(client.Batches.New(ctx, openai.BatchNewParams{InputFileID: "file-a"})), "option stored")
	wantRefused(t, errorOf(client.Videos.New(ctx, openai.VideoNewParams{Prompt: "a", InputReference: openai.VideoNewParamsInputReferenceUnion{
		OfImageInputReference: &openai.ImageInputReferenceParam{ImageURL: openai.String(far)},
	}})), "input_reference.image_url", allowFar)
	wantRefused(t, errorOf(client.Realtime.ClientSecrets.New(ctx, realtime.ClientSecretNewParams{})), noKeys)

	const policy, image = `{"network_policy":{"type":"allowlist","allowed_domains":["far.test"]}}`, `{"image_url":{"url":"` + far + `"}}`
	for _, c := range []struct{ path, body, mention string }{
		{"containers", policy, allowFar},
		{"responses", `{"tools":[{"type":"shell","environment":` + policy + `}]}`, allowFar},
		{"responses", `{"input":[{"type":"additional_tools","tools":[{"type":"web_search"}]}]}`, "option search"},
		{"alpha/search", "{}", "option search"},
		{"moderations", `{"input":[` + image + `]}`, allowFar},
		{"threads", `{"messages":[{"content":[` + image + `]}]}`, allowFar},
		{"evals", `{"testing_criteria":[{"input":[{"content":` + image + `}]}]}`, allowFar},
	} {
		wantRefused(t, client.Post(ctx, c.path, json.RawMessage(c.body), nil), c.mention)
	}
}
