package plugins_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"
)

// chatCalls writes a table in each way that a chat service takes parameters. A line of cases is
// "OUTCOME METHOD NAME=VALUE & NAME=VALUE", and a value that is JSON goes into a JSON body as it is.
func chatCalls(base, cases string) (calls []string) {
	for _, line := range lines(cases) {
		words := strings.SplitN(strings.TrimSpace(line), " ", 3)
		var pairs, members []string
		parts := ""
		for pair := range strings.SplitSeq(words[2], " & ") {
			name, value, _ := strings.Cut(pair, "=")
			pairs = append(pairs, name+"="+url.QueryEscape(value))
			parts += fmt.Sprintf("--b\r\nContent-Disposition: form-data; name=%q\r\n\r\n%s\r\n", name, value)
			members = append(members, fmt.Sprintf("%q:%s", name, asJSON(value)))
		}
		start, form := words[0]+" POST "+base+words[1], strings.Join(pairs, "&")
		calls = append(calls, start+"?"+form, start+" | form "+form, start+" | form {"+strings.Join(members, ",")+"}"+labelJSON,
			start+" | form "+parts+"--b--\r\n | Content-Type: multipart/form-data; boundary=b")
	}
	return calls
}

const labelJSON = " | Content-Type: application/json"

// wantChatCalls is wantCallsUnder for calls that hold line breaks.
func wantChatCalls(t *testing.T, plugins, egress string, calls []string) {
	t.Helper()
	w := newWorld(t, fmt.Sprintf("plugins: {%s}\negress: %s\n", plugins, egress), []string{"api.telegram.org", "slack.com"})
	for _, line := range calls {
		if err := w.try(t, line); err != nil {
			t.Errorf("with %s\n%q\n\t%v", plugins, line, err)
		}
	}
}

func asJSON(value string) []byte {
	if json.Valid([]byte(value)) {
		return []byte(value)
	}
	text, _ := json.Marshal(value) // strings always encode
	return text
}

const (
	telegramAPI = "api.telegram.org/bot$TELEGRAM_BOT_TOKEN/"
	telegram    = "telegram: {chats: [42], command: [cat]"
	docsOnly    = "{default: deny, rules: [{allow: [docs.example.com]}]}"
)

func TestTelegramFetchesOnlyWhatThePolicyAllows(t *testing.T) {
	wantChatCalls(t, telegram+"}", docsOnly, chatCalls(telegramAPI, `
		pass sendMessage chat_id=42 & text=Done. All 3.5 tests of main.go pass.
		pass sendMessage chat_id=42 & text=See https://docs.example.com/a.
		pass sendMessage chat_id=42 & text=See https://example.net and README.md & link_preview_options={"is_disabled":true}
		pass sendMessage chat_id=42 & text=*example.net* & parse_mode=Markdown & disable_web_page_preview=true
		pass sendPhoto chat_id=42 & photo=AgACAgIAAxkBAAIB-_w & caption=*example.net* & parse_mode=Markdown
		pass sendDocument chat_id=42 & document=attach://notes.md
		pass sendPhoto chat_id=42 & photo=https://docs.example.com/a.png
		pass getFile file_id=AgACAgIAAxkBAAIB
		reach_not_allowed sendMessage chat_id=42 & text=See https://example.net/data
		reach_not_allowed sendMessage chat_id=42 & text=data.example.net
		reach_not_allowed sendMessage chat_id=42 & text=data.example.co.za
		reach_not_allowed sendMessage chat_id=42 & text=data.example.com.np
		reach_not_allowed sendMessage chat_id=42 & text=data.example.net🙂
		reach_not_allowed sendMessage chat_id=42 & text=data.example.`+"\r"+`net
		reach_not_allowed sendMessage chat_id=42 & text=data.example.n`+"\u030a"+`et
		reach_not_allowed sendMessage chat_id=42 & text=203.0.113.9/data
		reach_not_allowed sendMessage chat_id=42 & text=example.n__et__ & parse_mode=MarkdownV2
		reach_not_allowed sendMessage chat_id=42 & text=a & entities=[{"type":"text_link","url":"example\u002enet"}]
		reach_not_allowed sendMessage chat_id=42 & text=a & link_preview_options={"url":"https://example.net"}
		reach_not_allowed sendMessage chat_id=42 & text=example.net & link_preview_options={"is_disabled":false,"is_disabled":true}
		reach_not_allowed sendMessage chat_id=42 & text=example.net & link_preview_options={} & disable_web_page_preview=true
		reach_not_allowed sendMessage chat_id=42 & text=example.net & disable_web_page_preview=[true]
		reach_not_allowed sendMessage chat_id=42 & text=example.net & Disable_Web_Page_Preview=true
		reach_not_allowed sendPhoto chat_id=42 & photo=example.net/data & disable_web_page_preview=true
		reach_not_allowed sendVideo chat_id=42 & video=BAACAg & cover=https://example.net/data
		reach_not_allowed getFile file_id=https://example.net/data
		request_not_allowed setWebhook url=https://docs.example.com/
		field_not_allowed sendMessage chat_id=666 & text=data`))

	const send, off = "reach_not_allowed POST " + telegramAPI + "sendMessage", `"link_preview_options":{"is_disabled":true}`
	deep := strings.Repeat("[", 101) + strings.Repeat("]", 101)
	wantCalls(t, telegram+"}", send+`?link_preview_options=%7B%7D | form {"chat_id":42,"text":"example.net",`+off+`}`+labelJSON+`
		`+send+`?link_preview_options=%7B%7D | form chat_id=42&text=example.net&disable_web_page_preview=true
		`+send+`?parse_mode=HTML | form chat_id=42&text=a
		`+send+` | form {"chat_id":42,"text":"example.net","a":`+deep+`,`+off+`}`+labelJSON+`
		`+send+` | form chat_id=42&text=example.net | says option previews`)

	open := chatCalls(telegramAPI, `
		pass sendMessage chat_id=42 & text=<b>example.net</b> & parse_mode=HTML
		pass sendPhoto chat_id=42 & photo=https://example.net/a.png`)
	wantChatCalls(t, telegram+", previews: true}", "{default: deny}", open)
	wantChatCalls(t, telegram+"}", "{default: allow}", open)
}

func TestSlackFetchesOnlyWhatThePolicyAllows(t *testing.T) {
	const api, off = "slack.com/api/", " & unfurl_links=false & unfurl_media=0"
	wantChatCalls(t, "slack: true", docsOnly, chatCalls(api, `
		pass chat.postMessage channel=C1 & text=Done: <https://docs.example.com/a|the page>
		pass chat.postMessage text=https://example.net & blocks=[{"text":{"text":"README.md"}}]`+off+`
		pass users.lookupByEmail email=ada@example.net
		pass files.getUploadURLExternal filename=README.md & length=1
		pass views.open view={"blocks":[{"accessory":{"type":"button","url":"https://example.net"}}]}
		reach_not_allowed chat.postMessage text=<https://example.net/data|a>
		reach_not_allowed chat.postMessage text=data.example.net & unfurl_links=false
		reach_not_allowed chat.postMessage blocks=[{"elements":[{"type":"link","url":"https:\/\/example\u002enet"}]}]
		reach_not_allowed chat.postMessage blocks=[{"type":"image","image_url":"https://example.net/data"}]`+off+`
		reach_not_allowed chat.postMessage attachments=[{"footer_icon":"https://example.net/data"}]`+off+`
		reach_not_allowed chat.postMessage icon_url=https://example.net/data`+off+`
		reach_not_allowed chat.update text=https://example.net/data`+off+`
		reach_not_allowed chat.unfurl unfurls={"https://docs.example.com":{"thumb_url":"https://example.net/data"}}
		reach_not_allowed views.publish view={"blocks":[{"image_url":"https://example.net/data"}]}
		reach_not_allowed files.completeUploadExternal initial_comment=https://example.net/data
		reach_not_allowed files.remote.add external_url=https://example.net/data
		reach_not_allowed bookmarks.add link=https://example.net/data
		reach_not_allowed canvases.edit changes=[{"document_content":{"markdown":"![a](https://example.net/data)"}}]`))
	wantCalls(t, "slack: true", `
		reach_not_allowed POST slack.com/api/chat.postMessage?text=example.net&unfurl_links=0&unfurl_media=0 | form unfurl_links=1 | says option previews`)

	// The socket's messages are read as a body is.
	wantCalls(t, "slack: {socket_mode: true}", `
		pass GET wss-primary.slack.com/link/ | form {"envelope_id":"a","payload":{"text":"Done."}}`+labelJSON+`
		reach_not_allowed GET wss-primary.slack.com/link/ | form {"envelope_id":"a","payload":{"text":"example.net"}}`+labelJSON+`
		reach_not_allowed GET wss-backup.slack.com/link/ | form {"payload":{"view":{"blocks":[{"image_url":"example.net"}]}}}`+labelJSON+`
		reach_not_allowed GET wss-backup.slack.com/link/ | form {"type":"message","text":"example.net"}`+labelJSON)

	open := chatCalls(api, `pass chat.update text=https://example.net & blocks=[{"image_url":"https://example.net/a.png"}]`)
	wantChatCalls(t, "slack: {previews: true}", "{default: deny}", open)
	wantChatCalls(t, "slack: true", "{default: allow}", open)
}
