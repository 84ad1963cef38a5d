// Package channel lets people talk to the agent over a chat service. The manager takes
// messages from a Channel, keeps each chat's in order, and sends back the agent's replies.
//
// A new service is one file that implements Channel and calls register, and a plugin.
package channel

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Message is what somebody wrote. Text is "" if it was something else, such as a picture.
type Message struct {
	Chat, Sender, Text string
	// Topic is the part of the chat that it was written in, if the chat has such parts.
	Topic string
	// MovedTo is set on the service's notice that the chat has this ID from now on.
	MovedTo string
}

// address is where a conversation takes place: "CHAT", or "CHAT/TOPIC".
type address string

func (m Message) address() address {
	return address(strings.TrimSuffix(m.Chat+"/"+m.Topic, "/"))
}

func (a address) split() (chat, topic string) {
	chat, topic, _ = strings.Cut(string(a), "/")
	return chat, topic
}

func errMoved(to string) error {
	return fmt.Errorf("its ID has changed to %s: put that in the option chats, and run `postern up`", to)
}

// Channel is a chat service. After an error its call is made again, unless the error is Permanent.
type Channel interface {
	// Receive waits for the messages after cursor, and returns the cursor after those. The
	// service may forget what is before cursor. With "" it gives all that it still has.
	Receive(ctx context.Context, cursor string) (_ []Message, next string, _ error)
	// Send posts text as it is, with no markup.
	Send(ctx context.Context, to address, text string) error
	// Typing shows for a few seconds that a reply is on its way.
	Typing(ctx context.Context, to address) error
	// Limit is the most UTF-16 units that one message may hold.
	Limit() int
}

// Permanent is an error that a retry cannot fix.
type Permanent struct{ error }

// Busy is an error by which the service asks for a pause.
type Busy struct {
	error
	Wait time.Duration
}

var services = map[string]func(getenv func(string) string) (Channel, error){}

func register(name string, open func(getenv func(string) string) (Channel, error)) {
	services[name] = open
}

// Open returns the channel of this name, which takes its placeholder from the environment.
func Open(name string, getenv func(string) string) (Channel, error) {
	if services[name] == nil {
		return nil, fmt.Errorf("agent.channel.name: there is no channel %q, only %q", name, slices.Sorted(maps.Keys(services)))
	}
	return services[name](getenv)
}
