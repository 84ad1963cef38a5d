package pipeline_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/refusal"
)

func TestTheBotWritesOnlyToListedChats(t *testing.T) {
	w := newWorld(t, "")
	w.values["TELEGRAM_BOT_TOKEN"] = "777:real-token"
	const plugin = "plugins: {telegram: {chats: [42, -100], users: [42], command: [cat]}}"
	w.apply(plugin)
	w.addRecords("api.telegram.org. 60 A 203.0.113.30")
	w.serve("api.telegram.org:443", func(out http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/bot777:real-token/") {
			flush(out, "arrived")
		}
	}, h1)
	bot := "https://api.telegram.org/bot" + w.setup(plugin).Config.Secrets["TELEGRAM_BOT_TOKEN"].Placeholder
	post := func(target, contentType, body string) reply {
		return w.do(w.client(transparent, h1), request(http.MethodPost, bot+target, body, "Content-Type: "+contentType))
	}
	const asJSON, asForm, asParts = "application/json", "application/x-www-form-urlencoded", "multipart/form-data; boundary=b"
	part := func(disposition, value string) string {
		return "--b\r\nContent-Disposition: form-data; " + disposition + "\r\n\r\n" + value + "\r\n"
	}
	own := part(`name="chat_id"`, "42")
	for i, got := range []reply{
		post("/getUpdates", asJSON, "{}"), post("/sendMessage?chat_id=42", "", ""), post("/sendMessage", asForm, "text=a&chat_id=-100"),
		post("/sendMessage", asJSON+"; charset=utf-8", `{"chat_id":42,"text":"chat_id=666"}`),
		post("/sendDocument", asParts, part(`name="document"; filename="a"`, strings.Repeat("x", 2*maxDocument))+own+"--b--\r\n"),
	} {
		if got.body != "arrived" {
			t.Errorf("%d: %s", i, got.body)
		}
	}
	for _, got := range []reply{
		post("/sendMessage", asJSON, `{"chat_id":666}`), post("/sendMessage", asJSON, `{"chat_id":"@channel"}`), post("/sendMessage", asJSON, `{}`),
		post("/sendMessage", asJSON, `{"chat\u005fid":666,"chat_id":42}`), post("/sendMessage?chat_id=666", asJSON, `{"chat_id":42}`),
		post("/sendMessage?chat_id=42", asForm, "chat%5Fid=666"), post("/sendMessage?chat_id=42", "text/plain", "chat_id=666"),
		post("/sendMessage", asJSON+`; a="`+asForm+`"`, `{"chat_id":42,"a":"&chat_id=666&"}`),
		post("/sendMessage", asParts, part(`name="chat\_id"`, "666")+own+"--b--"),
		post("/sendMessage", asParts, part(`name=chat%5fid; filename=""`, "666")+own+"--b--"),
		post("/sendMessage", asParts, part("name=x\r\nContent-Type: "+asForm, "chat_id=666")+own+"--b--"),
		post("/sendMessage", "multipart/form-data; boundaryx=c; boundary=b", "--c"+part("name=chat_id", "666")[3:]+"--c--\r\n"+own+"--b--"),
		post("/sendMessage", `multipart/form-data; a="boundary=c"; boundary=b`, own+"--b--"),
	} {
		w.wantRefusal(got, 403, refusal.FieldNotAllowed)
	}
	for _, method := range []string{"/setWebhook", "/forwardMessage", "/SENDMESSAGE", "/getMe/../sendMessage", "/test/sendMessage", "/setMyDescription"} {
		if got := post(method+"?chat_id=666", "", ""); got.StatusCode != 403 {
			t.Errorf("%s: %d %s", method, got.StatusCode, got.body)
		}
	}
	w.wantRefusal(w.get(transparent, "https://api.telegram.org/bot1:other/getMe"), 403, refusal.ForeignCredential)
}
