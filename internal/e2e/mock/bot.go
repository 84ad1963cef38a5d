package mock

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf16"
)

// Bot is Telegram's Bot API for one bot. Tests with no handle on it use POST /write?chat=&from=&text= and GET /sent.
type Bot struct {
	Token string
	// Webhook is set while an earlier use of the bot keeps it from being polled.
	Webhook atomic.Bool

	mu      sync.Mutex
	updates []update
	written int64
	sent    []Sent
	// moved holds the new IDs of groups that became supergroups.
	moved map[string]string
	// limited is when the pause ends that the first message was answered with.
	limited time.Time
}

// Sent is a message of the bot's, or with Action a sign that it types.
type Sent struct {
	Chat   string      `json:"chat_id"`
	Topic  json.Number `json:"message_thread_id,omitempty"`
	Text   string      `json:"text"`
	Action string      `json:"action"`
	Markup string      `json:"parse_mode"`
	// Early is set on one that came before retry_after had passed.
	Early bool
}

type update struct {
	ID      int64           `json:"update_id"`
	Message json.RawMessage `json:"message"`
}

// Write has a user write to the bot. A chat's topic is given as CHAT/TOPIC.
func (b *Bot) Write(chat, from, text string) {
	quoted, _ := json.Marshal(text)
	fields := `"text":` + string(quoted)
	chat, topic, inTopic := strings.Cut(chat, "/")
	if inTopic {
		fields += `,"is_topic_message":true,"message_thread_id":` + topic
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.add(chat, from, fields)
}

// Upgrade makes a group a supergroup, which has a new ID.
func (b *Bot) Upgrade(chat, newID string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.moved = map[string]string{chat: newID}
	b.add(chat, "1087968824", `"migrate_to_chat_id":`+newID)
}

func (b *Bot) add(chat, from, fields string) {
	b.written++
	b.updates = append(b.updates, update{b.written, fmt.Appendf(nil, `{"from":{"id":%s},"chat":{"id":%s},%s}`, from, chat, fields)})
}

// Sent returns what the bot has sent.
func (b *Bot) Sent() []Sent {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.sent)
}

func (b *Bot) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch strings.TrimPrefix(r.URL.Path, "/bot"+b.Token) {
	case "/write":
		b.Write(r.FormValue("chat"), r.FormValue("from"), r.FormValue("text"))
	case "/sent":
		writeJSON(w, http.StatusOK, b.Sent())
	case "/getMe":
		fmt.Fprint(w, `{"ok":true,"result":{"id":1,"is_bot":true,"username":"Some_Bot"}}`)
	case "/getUpdates":
		b.poll(w, r)
	case "/deleteWebhook":
		b.Webhook.Store(false)
		fmt.Fprint(w, `{"ok":true,"result":true}`)
	case "/sendMessage", "/sendChatAction":
		b.send(w, r)
	case "/file/bot" + b.Token + "/notes.txt":
		fmt.Fprint(w, "a file at ", r.URL.Path)
	default:
		http.Error(w, `{"ok":false,"error_code":401,"description":"Unauthorized"}`, http.StatusUnauthorized)
	}
}

func (b *Bot) poll(w http.ResponseWriter, r *http.Request) {
	if b.Webhook.Load() {
		http.Error(w, `{"ok":false,"description":"Conflict: a webhook is active; use deleteWebhook first"}`, http.StatusConflict)
		return
	}
	var asked struct{ Offset, Timeout int64 }
	_ = json.NewDecoder(r.Body).Decode(&asked) // both are optional
	waiting := []update{}
	for end := time.Now().Add(time.Duration(min(asked.Timeout, 2)) * time.Second); r.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
		b.mu.Lock()
		b.updates = slices.DeleteFunc(b.updates, func(u update) bool { return u.ID < asked.Offset })
		waiting = append(waiting, b.updates...)
		b.mu.Unlock()
		if len(waiting) > 0 || time.Now().After(end) {
			break
		}
	}
	result, _ := json.Marshal(waiting)
	fmt.Fprintf(w, `{"ok":true,"result":%s}`, result)
}

func (b *Bot) send(w http.ResponseWriter, r *http.Request) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var s Sent
	err := json.NewDecoder(r.Body).Decode(&s)
	switch {
	case b.moved[s.Chat] != "":
		http.Error(w, `{"ok":false,"description":"Bad Request: upgraded","parameters":{"migrate_to_chat_id":`+b.moved[s.Chat]+`}}`, http.StatusBadRequest)
	case err == nil && s.Action != "":
		b.sent = append(b.sent, s)
		fmt.Fprint(w, `{"ok":true,"result":true}`)
	case err != nil || strings.TrimSpace(s.Text) == "" || len(utf16.Encode([]rune(s.Text))) > 4096:
		http.Error(w, `{"ok":false,"description":"Bad Request: the text is empty or too long"}`, http.StatusBadRequest)
	case b.limited.IsZero():
		b.limited = time.Now().Add(time.Second)
		http.Error(w, `{"ok":false,"description":"Too Many Requests","parameters":{"retry_after":1}}`, http.StatusTooManyRequests)
	default:
		s.Early = time.Now().Before(b.limited)
		b.sent = append(b.sent, s)
		fmt.Fprint(w, `{"ok":true,"result":{"message_id":`+strconv.Itoa(len(b.sent))+`}}`)
	}
}
