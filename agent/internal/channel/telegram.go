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
			From, Chat struct{ ID int64 }
			Text       string
		}
	}
	err := t.call(ctx, "getUpdates", struct {
		Offset  json.Number `json:"offset"`
		Timeout int         `json:"timeout"`
		Kinds   []string    `json:"allowed_updates"`
	}{json.Number(cmp.Or(cursor, "0")), pollSeconds, []string{"message"}}, &updates)
	for _, update := range updates {
		next = strconv.FormatInt(update.ID+1, 10)
		// In a group, what is not text is mostly a notice, such as of a new member.
		m := update.Message
		if m == nil || m.Text == "" && m.Chat.ID < 0 {
			continue
		}
		if text, mine, err := t.own(ctx, m.Text); err != nil {
			return nil, "", err
		} else if mine {
			messages = append(messages, Message{strconv.FormatInt(m.Chat.ID, 10), strconv.FormatInt(m.From.ID, 10), text})
		}
	}
	return messages, next, err
}

// Send turns previews off, for which Telegram would fetch any address that the agent wrote.
func (t *telegram) Send(ctx context.Context, chat, text string) error {
	type preview struct {
		Disabled bool `json:"is_disabled"`
	}
	return t.call(ctx, "sendMessage", struct {
		Chat    string  `json:"chat_id"`
		Text    string  `json:"text"`
		Preview preview `json:"link_preview_options"`
	}{chat, text, preview{true}}, &struct{}{})
}

func (t *telegram) Typing(ctx context.Context, chat string) error {
	return t.call(ctx, "sendChatAction", struct {
		Chat   string `json:"chat_id"`
		Action string `json:"action"`
	}{chat, "typing"}, new(bool))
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
			RetryAfter int `json:"retry_after"`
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
	case status == http.StatusUnauthorized || status == http.StatusNotFound:
		return Permanent{fmt.Errorf("%w; check TELEGRAM_BOT_TOKEN", err)}
	case answer.Error.Code == refusal.FieldNotAllowed, answer.Error.Code == "" && status/100 == 4 && status != http.StatusConflict:
		return Permanent{err}
	}
	return err // worth a retry: the gateway's other refusals, such as a pause, and a conflict with another poller
}
