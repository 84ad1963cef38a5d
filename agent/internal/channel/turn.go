package channel

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

const interruptedNotice = "A restart interrupted the agent's work on the message below, and part of it may be done. " +
	"Send /retry to run it again. The option retries does that without asking.\n\n%.500s"

// answer takes a chat's first message through one turn of the agent.
func (m *Manager) answer(ctx context.Context, at address, c *chat) error {
	turn, stop := context.WithCancel(ctx)
	defer stop()
	var text string
	var before chat
	var stopped bool // by /stop; guarded by m.mu
	var answered bool
	err := m.await(ctx, func() bool {
		if len(c.Inbox) == 0 || len(c.Outbox) >= maxOutbox {
			return false
		}
		text, before = c.Inbox[0], *c
		if !isNew(text) {
			m.stop[at] = func() {
				stopped = true
				stop()
			}
		}
		return true
	})
	if err != nil {
		return err
	}
	// /stop has taken the message out of the inbox; a shutdown leaves it for the next start,
	// unless the agent has answered it.
	unlessStopped := func(change func()) error {
		return m.update(func() {
			if turn.Err() == nil || answered && !stopped {
				change()
			}
		})
	}
	finish := func(conversation, reply string) error {
		return unlessStopped(func() {
			c.Conversation, c.Inbox, c.Tries = conversation, c.Inbox[1:], 0
			c.Outbox = append(c.Outbox, split(reply, m.Channel.Limit())...)
		})
	}
	switch {
	case isNew(text):
		return finish("", "This is a new conversation.")
	case before.Tries > m.Settings.Retries:
		return unlessStopped(func() {
			c.Interrupted, c.Inbox, c.Tries = text, c.Inbox[1:], 0
			m.say(c, fmt.Sprintf(interruptedNotice, text))
		})
	}

	go m.showTyping(turn, at)
	conversation, err := m.Agent.Open(turn, before.Conversation)
	if err != nil {
		conversation = before.Conversation
	}
	if err := unlessStopped(func() {
		c.Conversation, c.Tries = conversation, c.Tries+1
		if before.Conversation != "" && conversation != before.Conversation {
			m.say(c, "The agent has restarted, and cannot resume the earlier conversation.")
		}
	}); err != nil {
		return err
	}
	var reply string
	if err == nil && turn.Err() == nil {
		reply, err = m.Agent.Prompt(turn, conversation, text)
		answered = err == nil
	}
	switch {
	case errors.Is(err, ErrAgentGone):
		return err
	case err != nil:
		reply += fmt.Sprintf("\n\nThe agent failed: %.2000s", err)
	case strings.TrimSpace(reply) == "":
		reply = "The agent has finished, and said nothing."
	}
	return finish(conversation, reply)
}

func (m *Manager) showTyping(turn context.Context, at address) {
	for turn.Err() == nil {
		busy, _ := errors.AsType[Busy](m.Channel.Typing(turn, at)) // no reply depends on it
		select {
		case <-time.After(max(typingEvery, busy.Wait)):
		case <-turn.Done():
		}
	}
}
