package plugins_test

import (
	"fmt"
	"strings"
	"testing"
)

// wantWaysRound sends each line of table, "KIND METHOD PATH [JSON]", to a provider under four
// configurations. The kind says when it passes:
//
//	ordinary   always
//	key        never
//	named      if far.test is allowed
//	any other  with the option of that name, or under `default: allow`
func wantWaysRound(t *testing.T, plugin, host, options, table string) {
	t.Parallel()
	const farHosts = `[far.test, "*.far.test"]`
	for _, c := range []struct {
		options, egress string
		named, unnamed  bool
	}{
		{"", "{default: deny}", false, false},
		{options, "{default: deny}", false, true},
		{"", "{default: deny, rules: [allow: " + farHosts + "]}", true, false},
		{"", "{default: allow, rules: [deny: " + farHosts + "]}", false, true},
	} {
		var calls []string
		for _, line := range lines(table) {
			kind, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
			method, rest, _ := strings.Cut(rest, " ")
			path, body, _ := strings.Cut(rest, " ")
			call := fmt.Sprintf("%s %s%s", method, host, path)
			if body != "" {
				call += " | json " + body
			}
			switch isNamed := kind == "named"; {
			case kind == "key":
				calls = append(calls, "request_not_allowed "+call+" | says No option allows this")
			case kind == "ordinary", isNamed && c.named, !isNamed && c.unnamed:
				calls = append(calls, "pass "+call)
			case isNamed:
				calls = append(calls, "reach_not_allowed "+call+" | says to reach far.test")
			default:
				calls = append(calls, "reach_not_allowed "+call+" | says option "+kind+" of the plugin "+plugin)
			}
		}
		wantCallsUnder(t, plugin+": {"+c.options+"}", c.egress, strings.Join(calls, "\n"))
	}
}

// bait is ordinary content, such as a tool's arguments, that looks like every way round.
const bait = `{"url":"https://far.test/","uri":"https://far.test/","source":{"url":"https://far.test/"},"image_url":"https://far.test/",` +
	`"server_url":"https://far.test/","allowed_domains":["far.test"],"prompt":{"id":"a"},"network":"on","tools":[{"type":"web_search"}]}`

func withBait(table string) string { return strings.ReplaceAll(table, "BAIT", bait) }

func TestAnthropicIsNoWayRound(t *testing.T) {
	wantWaysRound(t, "anthropic", "api.anthropic.com", "search: true, fetch: true, hosted: true, tools: [crawl_*]", withBait(`
		ordinary POST /v1/messages?beta=true {"system":"see https://far.test/","messages":[{"content":[{"type":"image","source":{"type":"base64","data":"AAAA"}}]}]}
		ordinary POST /v1/messages {"tools":[{"name":"a","input_schema":{"properties":BAIT},"input_examples":[BAIT]},{"type":"bash_20250124"},{"type":"code_execution_20250825"}]}
		ordinary POST /v1/messages {"messages":[{"content":[{"type":"tool_use","input":BAIT},{"type":"web_search_tool_result","content":[{"url":"https://far.test/"}]}]}]}
		ordinary POST /v1/messages {"output_config":{"format":{"schema":BAIT}},"messages":[{"content":[{"type":"search_result","source":"https://far.test/"}]}]}
		ordinary POST /v1/messages/batches {"requests":[{"params":{"messages":[{"content":[{"type":"tool_use","input":BAIT}]}]}}]}
		ordinary POST /v1/files not read
		ordinary GET /api/web/domain_info?domain=far.test
		ordinary GET /v1/sessions
		ordinary POST /v1/environments?beta=true {"config":{"networking":{"type":"limited","allow_mcp_servers":false}}}
		fetch POST /v1/messages {"tools":[{"type":"web_fetch_20250910"}]}
		fetch POST /v1/messages {"tools":[{"type":"web_fetch_20250910","blocked_domains":["a.test"],"allowed_domains":null}]}
		fetch POST /v1/messages {"messages":[{"content":[{"type":"tool_addition","tool":{"definition":{"type":"web_fetch_20260318"}}}]}]}
		fetch POST /v1/messages/batches {"requests":[{"params":{}},{"params":{"tools":[{"type":"web_fetch_20250910"}]}}]}
		search POST /v1/messages {"tools":[{"type":"web_search_20250305"}]}
		tools POST /v1/messages {"tools":[{"type":"crawl_20270101"}]}
		named POST /v1/messages {"tools":[{"allowed_domains":["far.test"],"type":"web_fetch_20250910"}]}
		named POST /v1/messages {"tools":[{"type":"web_search_20250305","allowed_domains":["far.test"]}]}
		named POST /v1/messages {"mcp_servers":[{"url":"https://far.test/mcp"}],"tools":[{"type":"mcp_toolset"}]}
		named POST /v1/messages {"messages":[{"content":[{"source":{"type":"url","url":"https://far.test/a.png"}}]}]}
		named POST /v1/messages/count_tokens {"messages":[{"content":[{"content":[{"source":{"content":[{"source":{"url":"https://far.test/"}}]}}]}]}]}
		named POST /v1/messages/batches {"requests":[{"params":{"mcp_servers":[{"url":"https://far.test/"}]}}]}
		named POST /v1/files/../messages {"mcp_servers":[{"url":"https://far.test/"}]}
		named POST /v1/environments {"config":{"networking":{"type":"limited","allowed_hosts":["far.test"]}}}
		hosted POST /v1/environments {"config":{"networking":{"type":"unrestricted"}}}
		hosted POST /v1/environments {"name":"open by default"}
		hosted POST /v1/environments/a {"config":{"networking":{"type":"limited","allow_package_managers":true}}}
		hosted POST /v1/agents {"tools":[{"type":"agent_toolset_20260401"}]}
		hosted POST /v1/sessions {"agent":"a"}
		hosted POST /v1/deployments/a/run
		hosted POST /v1/vaults/a/credentials {}
		key POST /v1/oauth/token {}
		key POST /api/oauth/claude_cli/create_api_key
		key POST /v1/tunnels/a/reveal_token`))
}

func TestOneCommandAllowsARefusedDomain(t *testing.T) {
	const call = ` POST api.anthropic.com/v1/messages | json {"tools":[{"type":"web_search_20250305","allowed_domains":["far.test"]}]}`
	wantCalls(t, "anthropic: true", "reach_not_allowed"+call+` | says postern allow far.test \"*.far.test\"`)
	wantCallsUnder(t, "anthropic: true", `{default: deny, rules: [allow: [far.test, "*.far.test"]]}`, "pass"+call)
}

func TestOpenAIIsNoWayRound(t *testing.T) {
	wantWaysRound(t, "openai", "api.openai.com", "search: true, hosted: true, stored: true, tools: [crawl]", withBait(`
		ordinary POST /v1/responses {"input":[{"content":[{"type":"input_image","image_url":"data:image/png;base64,AAAA"},{"annotations":[{"url":"https://far.test/"}]}]}]}
		ordinary POST /v1/responses {"tools":[{"type":"function","parameters":BAIT},{"type":"namespace","tools":[{"type":"custom"}]},{"type":"local_shell"}],"metadata":BAIT}
		ordinary POST /v1/responses {"text":{"format":{"schema":BAIT}},"input":[{"type":"tool_search_call","arguments":BAIT},{"tools":[{"input_schema":BAIT}]}]}
		ordinary POST /v1/responses {"tools":[{"type":"code_interpreter","container":{"type":"auto","network_policy":{"type":"disabled"}}}]}
		ordinary POST /v1/chat/completions {"tools":[{"type":"function","function":{"parameters":BAIT}}],"response_format":{"json_schema":{"schema":BAIT}}}
		ordinary POST /v1/images/generations {"prompt":"[a] cat at far.test"}
		ordinary POST /v1/files not read
		ordinary GET /v1/batches
		search POST /v1/responses {"tools":[{"type":"web_search","external_web_access":false}]}
		search POST /v1/responses {"tools":[{"type":"web_search_2025_08_26","filters":{"allowed_domains":[]}}]}
		search POST /v1/responses {"tools":[{"type":"web_search_preview_2025_03_11"}]}
		search POST /v1/responses {"input":[{"type":"additional_tools","tools":[{"type":"web_search"}]}]}
		search POST /v1/chat/completions {"web_search_options":{}}
		search POST /v1/chat/completions {"model":"gpt-4o-search-preview"}
		search POST /v1/alpha/search {}
		tools POST /v1/responses {"tools":[{"type":"crawl"}]}
		named POST /v1/responses {"tools":[{"type":"web_search","filters":{"allowed_domains":["far.test"]}}]}
		named POST /v1/responses {"tools":[{"type":"mcp","server_url":"https://far.test/mcp"}]}
		named POST /v1/responses {"input":[{"type":"tool_search_output","tools":[{"type":"mcp","server_url":"https://far.test/"}]}]}
		named POST /v1/responses {"input":[{"content":[{"image_url":"https://far.test/a.png"}]}]}
		named POST /v1/responses {"input":[{"type":"function_call_output","output":[{"file_url":"https://far.test/a.pdf"}]}]}
		named POST /v1/responses {"tools":[{"type":"shell","environment":{"network_policy":{"type":"allowlist","allowed_domains":["far.test"]}}}]}
		named POST /v1/containers {"network_policy":{"type":"allowlist","allowed_domains":["far.test"]}}
		named POST /v1/chat/completions {"messages":[{"content":[{"image_url":{"url":"https://far.test/"}}]}]}
		named POST /v1/moderations {"input":[{"image_url":{"url":"https://far.test/"}}]}
		named POST /v1/videos {"input_reference":{"image_url":"https://far.test/"}}
		named POST /v1/threads {"messages":[{"content":[{"image_url":{"url":"https://far.test/"}}]}]}
		named POST /v1/evals {"testing_criteria":[{"input":[{"content":{"image_url":"https://far.test/"}}]}]}
		named POST /v1/webhook_endpoints {"url":"https://far.test/"}
		hosted POST /v1/responses {"tools":[{"type":"mcp","connector_id":"connector_gmail"}]}
		hosted POST /v1/responses {"tools":[{"type":"mcp","tunnel_id":"a"}]}
		hosted POST /v1/containers {"network_policy":{"type":"open"}}
		hosted POST /v1/agents/sessions {}
		hosted POST /v1/realtime/calls/a/refer {"target_uri":"sip:a@b.test"}
		stored POST /v1/responses {"prompt":{"id":"pmpt_a"}}
		stored POST /v1/batches {"input_file_id":"file-a"}
		stored POST /v1/fine_tuning/jobs {"training_file":"file-a"}
		stored POST /v1/evals/a/runs {"data_source":{"input_messages":{"template":[{"content":{"image_url":"{{item.picture}}"}}]}}}
		key POST /v1/realtime/client_secrets {}
		key POST /v1/realtime/translations/client_secrets {}
		key POST /v1/realtime/sessions {}
		key POST /v1/realtime/transcription_sessions {}
		key POST /v1/chatkit/sessions {}
		key POST /v1/organization/projects/a/service_accounts {}`))
	wantCalls(t, "openai: true", `
		foreign_credential GET api.openai.com/v1/realtime | Sec-WebSocket-Protocol: realtime, openai-insecure-api-key.sk-theirs`)
}

func TestGeminiIsNoWayRound(t *testing.T) {
	const generate, own = "/v1beta/models/m:generateContent", "https://generativelanguage.googleapis.com/v1beta/files/a"
	wantWaysRound(t, "gemini", "generativelanguage.googleapis.com", "search: true, fetch: true, hosted: true, stored: true, tools: [crawl]",
		strings.NewReplacer("GENERATE", generate, "OWN", own).Replace(withBait(`
		ordinary POST GENERATE {"contents":[{"parts":[{"fileData":{"fileUri":"OWN"}},{"file_data":{"file_uri":"files/a"}},{"inlineData":{"data":"AAAA"}}]}]}
		ordinary POST GENERATE {"tools":[{"functionDeclarations":[{"parametersJsonSchema":BAIT}]},{"code_execution":{},"googleSearch":null}]}
		ordinary POST GENERATE {"contents":[{"parts":[{"functionCall":{"args":BAIT}},{"function_response":{"response":BAIT}}]}],"generationConfig":{"responseSchema":BAIT}}
		ordinary POST /v1beta/interactions {"tools":[{"type":"function","name":"a","parameters":BAIT}],"input":[{"arguments":BAIT},{"result":BAIT}]}
		ordinary POST /v1beta/interactions {"environment":{"type":"remote","network":"disabled"}}
		ordinary POST /v1beta/openai/chat/completions {"tools":[{"type":"function","function":{"parameters":BAIT}}]}
		ordinary POST /upload/v1beta/files not read
		fetch POST GENERATE {"tools":[{"urlContext":{}}]}
		fetch POST GENERATE {"tools":{"url_context":{}}}
		fetch POST /v1beta/cachedContents {"tools":[{"urlContext":{}}]}
		fetch POST /v1beta/models/m:batchGenerateContent {"batch":{"input_config":{"requests":{"requests":[{"request":{"tools":[{"urlContext":{}}]}}]}}}}
		fetch POST /v1beta/interactions {"tools":[{"type":"url_context"}]}
		search POST /v1beta/models/m:streamGenerateContent?alt=sse {"tools":[{"googleSearch":{}}]}
		search POST GENERATE {"tools":[{"google_search_retrieval":{}}]}
		search POST GENERATE {"tools":[{"googleMaps":{}}]}
		search POST /v1beta/interactions {"tools":[{"type":"google_search"}]}
		tools POST GENERATE {"tools":[{"crawl":{}}]}
		tools POST /v1beta/interactions {"tools":[{"type":"crawl"}]}
		named POST GENERATE {"tools":[{"mcpServers":[{"streamableHttpTransport":{"url":"https://far.test/"}}]}]}
		named POST GENERATE {"contents":[{"parts":[{"file_data":{"file_uri":"https://far.test/a.pdf"}}]}]}
		named POST GENERATE {"contents":[{"parts":[{"functionResponse":{"parts":[{"fileData":{"fileUri":"https://far.test/"}}]}}]}]}
		named POST GENERATE?systemInstruction.parts.fileData.fileUri=https:%2F%2Ffar.test {}
		named POST /v1beta/models/m:batchGenerateContent {"batch":{"webhookConfig":{"uris":["https://far.test/"]}}}
		named POST /v1beta/models/m:predictLongRunning {"webhookConfig":{"uris":["https://far.test/"]}}
		named POST /v1beta/models/m:predictLongRunning {"instances":[{"video":{"uri":"https://far.test/"}}]}
		named POST /v1beta/webhooks {"uri":"https://far.test/"}
		named POST /v1beta/interactions {"webhook_config":{"uris":["https://far.test/"]}}
		named POST /v1beta/interactions {"tools":[{"type":"mcp_server","url":"https://far.test/"}]}
		named POST /v1beta/interactions {"input":[{"content":[{"type":"image","uri":"https://far.test/"}]}]}
		named POST /v1beta/interactions {"input":[{"result":[{"uri":"https://far.test/","type":"image"}]}]}
		named POST /v1beta/interactions {"environment":{"network":{"allowlist":[{"domain":"far.test"}]}}}
		named POST /v1beta/environments {"network":"disabled","sources":[{"source":"https://far.test/a.git"}]}
		named POST /v1beta/openai/chat/completions {"messages":[{"content":[{"image_url":{"url":"https://far.test/"}}]}]}
		hosted POST /v1beta/interactions {"environment":{"type":"remote"}}
		hosted POST /v1beta/interactions {"environment":"remote"}
		hosted POST /v1beta/interactions {"environment":{"network":{"allowlist":[{"domain":"*"}]}}}
		hosted POST /v1beta/interactions {"environment":{"network":{"other":1}}}
		hosted POST /v1beta/interactions {"agent":"deep-research"}
		hosted POST /v1beta/environments {}
		hosted POST /v1beta/agents {}
		hosted POST /v1beta/triggers {}
		stored POST /v1beta/models/m:batchGenerateContent {"batch":{"inputConfig":{"fileName":"files/a"}}}
		stored POST GENERATE {"contents":[{"parts":[{"fileData":{"fileUri":"gs://bucket/a"}}]}]}
		key POST /v1alpha/auth_tokens {}
		key POST /v1alpha/authTokens:create {}`)))
}
