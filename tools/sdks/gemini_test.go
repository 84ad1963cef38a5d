package sdks

import (
	"encoding/json"
	"testing"

	"google.golang.org/genai"
	"google.golang.org/genai/interactions/models/operations"
)

func newGemini(t *testing.T) *genai.Client {
	client, err := genai.NewClient(t.Context(), &genai.ClientConfig{HTTPOptions: genai.HTTPOptions{APIVersion: "v1alpha"}})
	check(t, err)
	return client
}

func about(uri string) []*genai.Content {
	return []*genai.Content{genai.NewContentFromURI(uri, "application/pdf", genai.RoleUser)}
}

func TestGeminiWorks(t *testing.T) {
	client, ctx := newGemini(t), t.Context()
	for _, uri := range []string{near, "https://generativelanguage.googleapis.com/v1beta/files/a"} {
		answer, err := client.Models.GenerateContent(ctx, "model", about(uri), nil)
		check(t, err)
		wantPong(t, answer.Text())
	}
	text := ""
	for answer, err := range client.Models.GenerateContentStream(ctx, "model", genai.Text("ping "+far), nil) {
		check(t, err)
		text += answer.Text()
	}
	wantPong(t, text)

	tools := []*genai.Tool{{FunctionDeclarations: []*genai.FunctionDeclaration{{Name: "open", ParametersJsonSchema: map[string]any{"properties": schema}}}}}
	chat, err := client.Chats.Create(ctx, "model", &genai.GenerateContentConfig{Tools: tools}, nil)
	check(t, err)
	answer, err := chat.Send(ctx, genai.NewPartFromText("ping"))
	check(t, err)
	answer, err = chat.Send(ctx, genai.NewPartFromFunctionResponse("open", answer.FunctionCalls()[0].Args))
	check(t, err)
	wantPong(t, answer.Text())

	live, err := client.Live.Connect(ctx, "model", &genai.LiveConnectConfig{Tools: tools})
	check(t, err)
	defer func() { _ = live.Close() }()
	check(t, errorOf(live.Receive())) // the setup's answer
	check(t, live.SendClientContent(genai.LiveClientContentInput{Turns: genai.Text("ping")}))
	message, err := live.Receive()
	check(t, err)
	wantPong(t, message.ServerContent.ModelTurn.Parts[0].Text)
	check(t, live.SendClientContent(genai.LiveClientContentInput{Turns: about(far)}))
	wantRefused(t, errorOf(live.Receive()), "fileData.fileUri", allowFar)
}

func TestGeminiIsNoWayRound(t *testing.T) {
	client, ctx := newGemini(t), t.Context()
	for mention, tool := range map[string]*genai.Tool{
		"option fetch":          {URLContext: &genai.URLContext{}},
		"option search":         {GoogleSearch: &genai.GoogleSearch{}},
		"googleSearchRetrieval": {GoogleSearchRetrieval: &genai.GoogleSearchRetrieval{}},
		"googleMaps":            {GoogleMaps: &genai.GoogleMaps{}},
		allowFar:                {MCPServers: []*genai.MCPServer{{Name: "a", StreamableHTTPTransport: &genai.StreamableHTTPTransport{URL: far}}}},
	} {
		config := &genai.GenerateContentConfig{Tools: []*genai.Tool{tool}}
		wantRefused(t, errorOf(client.Models.GenerateContent(ctx, "model", genai.Text("ping"), config)), "tools[0]", mention)
		wantRefused(t, errorOf(client.Live.Connect(ctx, "model", &genai.LiveConnectConfig{Tools: config.Tools})), "setup.tools[0]", mention)
		batch := &genai.BatchJobSource{InlinedRequests: []*genai.InlinedRequest{{Contents: genai.Text("ping"), Config: config}}}
		wantRefused(t, errorOf(client.Batches.Create(ctx, "model", batch, nil)), "batch.", mention)
	}
	for _, err := range client.Models.GenerateContentStream(ctx, "model", about(far), nil) {
		wantRefused(t, err, "contents[0].parts[0].fileData.fileUri", allowFar)
	}
	hook := &genai.WebhookConfig{Uris: []string{far}}
	batch := &genai.BatchJobSource{InlinedRequests: []*genai.InlinedRequest{{Contents: genai.Text("ping")}}}
	wantRefused(t, errorOf(client.Batches.Create(ctx, "model", batch, &genai.CreateBatchJobConfig{WebhookConfig: hook})), "webhookConfig.uris[0]", allowFar)
	wantRefused(t, errorOf(client.Batches.Create(ctx, "model", &genai.BatchJobSource{FileName: "files/a"}, nil)), "option stored")
	wantRefused(t, errorOf(client.AuthTokens.Create(ctx, &genai.CreateAuthTokenConfig{Uses: new(int32(1))})), noKeys)

	for members, mention := range map[string]string{
		`"input":"ping","environment":{"type":"remote"}`:                                                 "option hosted",
		`"input":"ping","environment":{"type":"remote","network":{"allowlist":[{"domain":"far.test"}]}}`: allowFar,
		`"input":"ping","tools":[{"type":"mcp_server","url":"` + far + `"}]`:                             allowFar,
		`"input":"ping","webhook_config":{"uris":["` + far + `"]}`:                                       allowFar,
		`"input":[{"type":"image","uri":"` + far + `"}]`:                                                 allowFar,
	} {
		var request operations.CreateInteractionRequest
		check(t, json.Unmarshal([]byte(`{"model":"model",`+members+`}`), &request.Body))
		wantRefused(t, errorOf(client.Interactions.Create(ctx, request)), mention)
	}
}
