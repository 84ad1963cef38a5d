package channel

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern-sandbox/postern/internal/contract"
)

const (
	maxInbox    = 100
	maxOutbox   = 200
	typingEvery = 4 * time.Second
	firstPause  = 250 * time.Millisecond
	maxPause    = 30 * time.Second
)

// Agent answers prompts.
type Agent interface {
	// Open returns the conversation of this name, or a new one if that is "" or gone.
	Open(ctx context.Context, conversation string) (string, error)
	// Prompt returns the reply. When ctx ends, it stops the agent and returns what there is.
	Prompt(ctx context.Context, conversation, text string) (string, error)
}

// ErrAgentGone is an Agent's error once its process has ended.
var ErrAgentGone = errors.New("the agent has exited")

// Manager joins a channel to an agent.
type Manager struct {
	Settings contract.Channel
	Channel  Channel
	Agent    Agent
	// Journal is the file that outlasts a restart.
	Journal string
	Report  func(error)

	mu      sync.Mutex // guards the rest, and the file
	changed *sync.Cond
	journal journal
	// stop ends the turn under way in a chat.
	stop map[address]context.CancelFunc
	// serve starts answering a chat and sending its replies.
	serve func(address, *chat)
}

// Run serves until ctx ends, or something fails that only a restart can fix.
func (m *Manager) Run(ctx context.Context) (err error) {
	if m.journal, err = readJournal(m.Journal); err != nil {
		return err
	}
	m.changed, m.stop = sync.NewCond(&m.mu), map[address]context.CancelFunc{}
	group, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.changed.Broadcast()
	})()
	m.serve = func(at address, c *chat) {
		group.Go(func() error { return forever(ctx, func() error { return m.answer(ctx, at, c) }) })
		group.Go(func() error { return forever(ctx, func() error { return m.deliver(ctx, at, c) }) })
	}
	for at, c := range m.journal.Chats {
		if id, _ := at.split(); slices.Contains(m.Settings.Chats, id) {
			m.serve(at, c)
		}
	}
	group.Go(func() error { return forever(ctx, func() error { return m.receive(ctx) }) })
	return group.Wait()
}

func forever(ctx context.Context, step func() error) (err error) {
	for err == nil && ctx.Err() == nil {
		err = step()
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// update makes a change, and stores it before anyone else sees it.
func (m *Manager) update(change func()) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
	m.changed.Broadcast()
	return m.journal.write(m.Journal)
}

// await waits until ready, which runs under the lock, says so.
func (m *Manager) await(ctx context.Context, ready func() bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for ctx.Err() == nil && !ready() {
		m.changed.Wait()
	}
	return ctx.Err()
}

// retry makes a call of the channel until it succeeds or fails permanently.
func (m *Manager) retry(ctx context.Context, call func() error) error {
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		err := call()
		if err == nil || ctx.Err() != nil || errors.As(err, new(Permanent)) {
			return err
		}
		busy, _ := errors.AsType[Busy](err)
		wait := max(pause, busy.Wait)
		m.Report(fmt.Errorf("%w; trying again in %s", err, wait))
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (m *Manager) receive(ctx context.Context) error {
	var messages []Message
	var next string
	cursor := m.journal.Cursor // which only this goroutine changes
	err := m.retry(ctx, func() (err error) {
		messages, next, err = m.Channel.Receive(ctx, cursor)
		return err
	})
	if err != nil || next == cursor && len(messages) == 0 {
		return err
	}
	return m.update(func() {
		for _, message := range messages {
			m.take(message)
		}
		m.journal.Cursor = next
	})
}

// chatAt returns the chat at a listed address, and starts serving a new one. The caller holds m.mu.
func (m *Manager) chatAt(at address) *chat {
	if m.journal.Chats[at] == nil {
		m.journal.Chats[at] = &chat{}
		m.serve(at, m.journal.Chats[at])
	}
	return m.journal.Chats[at]
}

// hears reports whether message is from a listed user's own chat, or from a listed member of a listed group.
func (m *Manager) hears(message Message) bool {
	users := m.Settings.Users
	return slices.Contains(m.Settings.Chats, message.Chat) &&
		(message.Sender == message.Chat || slices.Contains(users, message.Sender) || slices.Contains(users, contract.Everyone))
}

// announceMove tells the log, and each member whose own chat is listed. The gateway refuses the new ID.
func (m *Manager) announceMove(message Message) {
	err := fmt.Errorf("the chat %s is no longer served, because %w", message.Chat, errMoved(message.MovedTo))
	m.Report(err)
	for _, user := range m.Settings.Users {
		if slices.Contains(m.Settings.Chats, user) {
			m.say(m.chatAt(address(user)), "Postern: "+err.Error())
		}
	}
}

// take handles one message. The caller holds m.mu. A stranger gets no answer, not even a refusal.
func (m *Manager) take(message Message) {
	if message.MovedTo != "" && slices.Contains(m.Settings.Chats, message.Chat) {
		m.announceMove(message)
		return
	}
	if !m.hears(message) {
		m.Report(fmt.Errorf("ignored a message from the user %s in the chat %s: one of them is not listed", message.Sender, message.Chat))
		return
	}
	switch c, text := m.chatAt(message.address()), strings.TrimSpace(message.Text); {
	case text == "":
		m.say(c, "Only text reaches the agent.")
	case text == "/start" || text == "/help":
		m.say(c, "Write to the agent here. /new starts a new conversation, /stop ends the work on your messages, and /retry repeats one that a restart interrupted.")
	case text == "/stop":
		if stop := m.stop[message.address()]; stop != nil {
			stop()
		}
		c.Inbox, c.Tries = slices.DeleteFunc(c.Inbox, func(waiting string) bool { return !isNew(waiting) }), 0
		m.say(c, "Stopped.")
	case len(c.Inbox) >= maxInbox:
		m.say(c, fmt.Sprintf("%d messages are waiting, so this one is dropped. /stop clears them.", maxInbox))
	case text == "/retry" && c.Interrupted == "":
		m.say(c, "There is no interrupted message to repeat.")
	case text == "/retry":
		c.Inbox, c.Interrupted = append(c.Inbox, c.Interrupted), ""
	default:
		c.Inbox = append(c.Inbox, message.Text)
	}
}

func isNew(text string) bool { return strings.TrimSpace(text) == "/new" }

// say queues a notice. The caller holds m.mu.
func (m *Manager) say(c *chat, notice string) {
	if len(c.Outbox) < maxOutbox {
		c.Outbox = append(c.Outbox, notice)
	}
}

// deliver sends one part. A part is sent twice only if the process dies before it has stored that it sent it.
func (m *Manager) deliver(ctx context.Context, at address, c *chat) error {
	var part string
	err := m.await(ctx, func() bool {
		if len(c.Outbox) > 0 {
			part = c.Outbox[0]
		}
		return len(c.Outbox) > 0
	})
	if err != nil {
		return err
	}
	err = m.retry(ctx, func() error {
		sending, cancel := lingering(ctx)
		defer cancel()
		return m.Channel.Send(sending, at, part)
	})
	if errors.As(err, new(Permanent)) {
		m.Report(fmt.Errorf("dropped a message to the chat %s: %w", at, err))
	} else if err != nil {
		return err
	}
	return m.update(func() { c.Outbox = c.Outbox[1:] })
}

// grace is how long a call, or an agent that is told to stop, has to end by itself.
const grace = 5 * time.Second

// lingering returns a context that ends grace after ctx does.
func lingering(ctx context.Context) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })
	return longer, func() { stop(); cancel() }
}
