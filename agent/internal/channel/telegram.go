package channel

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	pollSeconds = 50
	// maxUpdates bounds the answer with a hundred messages, each of which may quote another.
	maxUpdates = 16 << 20
)

var errWebhook = errors.New("the bot has a webhook")

func init() {
	register("telegram", func(getenv func(string) string) (Channel, error) {
		token := getenv("TELEGRAM_BOT_TOKEN")
		if token == "" {
			return nil, errors.New("TELEGRAM_BOT_TOKEN is not set: use the plugin telegram")
		}
		return &telegram{url: "https://api.telegram.org/bot" + token + "/", client: &http.Client{Timeout: (pollSeconds + 30) * time.Second}}, nil
	})
}

// telegram speaks the Bot API.
type telegram struct {
	url    string
	client *http.Client
	name   string // the bot's, once asked for
}

func (*telegram) Limit() int { return 4096 }

// addressed matches a command as a group's menu writes it, with the bot's name.
var addressed = regexp.MustCompile(`^(/\w+)@(\w+)$`)

// own returns text without the bot's name, or false for another bot's command.
func (t *telegram) own(ctx context.Context, text string) (_ string, mine bool, err error) {
	parts := addressed.FindStringSubmatch(text)
	if parts == nil {
		return text, true, nil
	}
	if t.name == "" {
		var me struct{ Username string }
		err = t.call(ctx, "getMe", struct{}{}, &me)
		t.name = me.Username
	}
	return parts[1], strings.EqualFold(parts[2], t.name), err
}

// Receive has no cursor after an empty answer, which has confirmed all before it:
// after a quiet week Telegram numbers its updates afresh, maybe lower.
func (t *telegram) Receive(ctx context.Context, cursor string) (messages []Message, next string, _ error) {
	var updates []struct {
		ID      int64 `json:"update_id"`
		Message *struct {
			From, Chat struct{ ID json.Number }
			Text       string
			// Thread is also set on replies in a group that has no topics.
			Thread  json.Number `json:"message_thread_id"`
			InTopic bool        `json:"is_topic_message"`
			MovedTo json.Number `json:"migrate_to_chat_id"`
		}
	}
	err := t.call(ctx, "getUpdates", struct {
		Offset  json.Number `json:"offset"`
		Timeout int         `json:"timeout"`
		Kinds   []string    `json:"allowed_updates"`
	}{json.Number(cmp.Or(cursor, "0")), pollSeconds, []string{"message"}}, &updates)
	if errors.Is(err, errWebhook) {
		// The messages that wait are kept, and the next poll gets them.
		return nil, "", cmp.Or(t.call(ctx, "deleteWebhook", struct{}{}, new(bool)), errors.New("deleted the bot's webhook, which kept its messages from Postern"))
	}
	for _, update := range updates {
		next = strconv.FormatInt(update.ID+1, 10)
		// In a group, what is not text is mostly a notice, such as of a new member.
		m := update.Message
		if m == nil || m.Text == "" && m.MovedTo == "" && m.Chat.ID != m.From.ID {
			continue
		}
		text, mine, err := t.own(ctx, m.Text)
		if err != nil {
			return nil, "", err
		}
		message := Message{Chat: m.Chat.ID.String(), Sender: m.From.ID.String(), Text: text, MovedTo: m.MovedTo.String()}
		if m.InTopic {
			message.Topic = m.Thread.String()
		}
		if mine {
			messages = append(messages, message)
		}
	}
	return messages, next, err
}

// destination is how a call names an address.
type destination struct {
	Chat  string      `json:"chat_id"`
	Topic json.Number `json:"message_thread_id,omitempty"`
}

func destinationOf(to address) destination {
	chat, topic := to.split()
	return destination{chat, json.Number(topic)}
}

// Send turns previews off, for which Telegram would fetch any address that the agent wrote.
func (t *telegram) Send(ctx context.Context, to address, text string) error {
	type preview struct {
		Disabled bool `json:"is_disabled"`
	}
	return t.call(ctx, "sendMessage", struct {
		destination
		Text    string  `json:"text"`
		Preview preview `json:"link_preview_options"`
	}{destinationOf(to), text, preview{true}}, &struct{}{})
}

func (t *telegram) Typing(ctx context.Context, to address) error {
	return t.call(ctx, "sendChatAction", struct {
		destination
		Action string `json:"action"`
	}{destinationOf(to), "typing"}, new(bool))
}

func (t *telegram) call(ctx context.Context, method string, params, result any) error {
	body, err := json.Marshal(params)
	if err != nil {
		return Permanent{err}
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, t.url+method, bytes.NewReader(body))
	if err != nil {
		return Permanent{err}
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := t.client.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	var answer struct {
		OK          bool
		Result      json.RawMessage
		Description string
		Parameters  struct {
			RetryAfter int         `json:"retry_after"`
			MovedTo    json.Number `json:"migrate_to_chat_id"`
		}
		Error refusal.Refusal // the gateway's
	}
	if json.NewDecoder(io.LimitReader(resp.Body, maxUpdates)).Decode(&answer) == nil && answer.OK {
		return json.Unmarshal(answer.Result, result)
	}
	err = fmt.Errorf("%s got %s: %s", method, resp.Status, cmp.Or(answer.Description, answer.Error.Message))
	switch status := resp.StatusCode; {
	case status == http.StatusTooManyRequests:
		return Busy{err, time.Duration(answer.Parameters.RetryAfter) * time.Second}
	case answer.Parameters.MovedTo != "":
		return Permanent{errMoved(answer.Parameters.MovedTo.String())}
	case status == http.StatusConflict && strings.Contains(answer.Description, "deleteWebhook"):
		return errWebhook
	case status == http.StatusUnauthorized || status == http.StatusNotFound:
		return Permanent{fmt.Errorf("%w; check TELEGRAM_BOT_TOKEN", err)}
	case answer.Error.Code == refusal.FieldNotAllowed, answer.Error.Code == "" && status/100 == 4 && status != http.StatusConflict:
		return Permanent{err}
	}
	return err // worth a retry: the gateway's other refusals, such as a pause, and a conflict with another poller
}
