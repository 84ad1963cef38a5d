package channel

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/e2e/mock"
)

// fixture is a bot that serves the user 42, and the user 7 in the group -100.
type fixture struct {
	*mock.Bot
	t        *testing.T
	channel  *telegram
	journal  string
	read     int
	settings contract.Channel
}

func newFixture(t *testing.T) *fixture {
	d := &fixture{Bot: &mock.Bot{Token: "1:a"}, t: t, journal: filepath.Join(t.TempDir(), "state", "telegram.json")}
	d.settings = contract.Channel{Chats: []string{"42", "-100"}, Users: []string{"7"}}
	server := httptest.NewServer(d.Bot)
	t.Cleanup(server.Close)
	d.channel = &telegram{url: server.URL + "/bot1:a/", client: server.Client()}
	return d
}

// run returns a function that stops the manager, unless wait is set, and says how it ended.
func (d *fixture) run(agent func(context.Context) Agent) func(wait bool) error {
	ctx, cancel := context.WithTimeout(d.t.Context(), 2*time.Minute)
	m := &Manager{
		Settings: d.settings,
		Channel:  d.channel, Agent: agent(ctx), Journal: d.journal, Report: func(error) {},
	}
	var err error
	ended := make(chan struct{})
	go func() { err = m.Run(ctx); close(ended) }()
	d.t.Cleanup(func() { <-ended })
	return func(wait bool) error {
		if !wait {
			cancel()
		}
		<-ended
		cancel()
		return err
	}
}

func (d *fixture) await(what string, holds func() bool) {
	d.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			d.t.Fatalf("waited in vain for %s; the bot has sent %.200v", what, d.Sent())
		}
	}
}

// want checks that the next messages start with these, each as "ADDRESS TEXT", and returns their text.
func (d *fixture) want(starts ...string) (all string) {
	d.t.Helper()
	var sent []mock.Sent
	d.await(fmt.Sprintf("%q", starts), func() bool {
		sent = slices.DeleteFunc(d.Sent(), func(s mock.Sent) bool { return s.Action != "" })[d.read:]
		return len(sent) >= len(starts)
	})
	for i, start := range starts {
		s := sent[i]
		at := Message{Chat: s.Chat, Topic: s.Topic.String()}.address()
		if !strings.HasPrefix(string(at)+" "+s.Text, start) || s.Markup != "" || s.Early {
			d.t.Fatalf("got %+v, want %q as plain text, after retry_after", s, start)
		}
		all += sent[i].Text
	}
	d.read += len(starts)
	return all
}

func (d *fixture) say(texts ...string) {
	for _, text := range texts {
		d.Write("42", "42", text)
	}
}

// interrupt stops a turn once the agent has begun it.
func (d *fixture) interrupt(text string) {
	d.say(text, "dropped")
	d.await("the turn, with a sign of typing", func() bool {
		j, _ := readJournal(d.journal)
		c := j.Chats["42"]
		return c != nil && c.Tries > 0 && slices.Equal(c.Inbox, []string{text, "dropped"}) && slices.Contains(d.Sent(), mock.Sent{Chat: "42", Action: "typing"})
	})
	d.say("/stop@some_bot")
	d.want("42 Stopped.")
}

func TestAConversationOverACP(t *testing.T) {
	program := filepath.Join(t.TempDir(), "acpagent")
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-o", program, "../../../internal/e2e/acpagent").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	t.Setenv("HOME", t.TempDir())
	agent := func(ctx context.Context) Agent {
		a, err := StartACP(ctx, []string{program})
		if err != nil {
			t.Fatal(err)
		}
		return a
	}
	d := newFixture(t)
	end := d.run(agent)
	d.Write("666", "7", "in another chat")
	d.Write("-100", "666", "a stranger in the group")
	d.say("*a* <b>", "/new@other_bot", "second", "long")
	d.want("42 1: *a* <b>", "42 2: second")
	if got := d.want("42 3: 🙂", "42 🙂", "42 🙂"); got != "3: "+strings.Repeat("🙂 ", 3000) {
		t.Errorf("the parts have %d bytes", len(got))
	}
	d.Write("-100", "7", "in the group")
	d.want("-100 1: in the group")
	d.Write("-100/5", "7", "in a topic")
	d.want("-100/5 1: in a topic")
	d.interrupt("wait")

	d.say("die", "after")
	if err := end(true); !errors.Is(err, ErrAgentGone) {
		t.Fatalf("the manager ended with %v", err)
	}
	end = d.run(agent)
	d.want("42 A restart interrupted", "42 4: after")
	d.say("/retry")
	d.want("42 5: die")
	d.say("/retry")
	d.want("42 There is no interrupted message")
	d.Write("-100/5", "7", "the topic again")
	d.want("-100/5 2: the topic again")
	_ = end(false)
	d.say("", "/new", "afresh")
	d.run(agent)
	d.want("42 Only text", "42 This is a new conversation.", "42 1: afresh")
}

// The agent is a script that answers three calls, and exits at once after the last.
func TestTheReplyOfAnAgentThatExitsArrives(t *testing.T) {
	const script = `answer() { echo '{"jsonrpc":"2.0","id":'$1',"result":'$2'}'; }
		read -r _; answer 1 '{"protocolVersion":1}'
		read -r _; answer 2 '{"sessionId":"s"}'
		read -r _; for i in $(seq 300); do
			echo '{"jsonrpc":"2.0","method":"session/update","params":{"sessionId":"s","update":{"sessionUpdate":"agent_message_chunk","content":{"type":"text","text":"x"}}}}'
		done; answer 3 '{"stopReason":"end_turn"}'`
	for range 20 {
		a, err := StartACP(t.Context(), []string{"sh", "-c", script})
		if err != nil {
			t.Fatal(err)
		}
		id, err := a.Open(t.Context(), "")
		if err != nil {
			t.Fatal(err)
		}
		if got, err := a.Prompt(t.Context(), id, "hello"); err != nil || len(got) != 300 {
			t.Fatalf("got %d bytes, %v", len(got), err)
		}
		<-a.Exited
	}
}

// answersAtShutdown finishes its turn just as the manager is told to stop.
type answersAtShutdown struct {
	Command
	started chan struct{}
}

func (a answersAtShutdown) Prompt(ctx context.Context, _, _ string) (string, error) {
	close(a.started)
	<-ctx.Done()
	return "done", nil
}

func TestAnAnswerAtShutdownIsKeptForTheNextStart(t *testing.T) {
	t.Parallel()
	d := newFixture(t)
	agent := answersAtShutdown{started: make(chan struct{})}
	end := d.run(func(context.Context) Agent { return agent })
	d.say("work")
	<-agent.started
	_ = end(false)
	d.run(func(context.Context) Agent { return Command{"echo", "done twice"} })
	if got := d.want("42 done"); got != "done" {
		t.Errorf("got %q", got)
	}
}

func TestACommandForEachMessage(t *testing.T) {
	t.Parallel()
	d := newFixture(t)
	d.run(func(context.Context) Agent {
		return Command{"sh", "-c", `text=$(cat); case $text in hang) sleep 600;; fail) exit 3;; id) text=$POSTERN_CONVERSATION;; esac; printf %s "$text"`}
	})
	d.say("$(id) `id`", "fail")
	d.want("42 $(id) `id`", "42 \n\nThe agent failed: exit status 3")
	d.interrupt("hang")
	d.say("id", "id", "/new", "id")
	if first, second, _, third := d.want("42 "), d.want("42 "), d.want("42 This is"), d.want("42 "); len(first) != 36 || first != second || first == third {
		t.Errorf("the conversations are %s, %s and %s", first, second, third)
	}
}

func cat(context.Context) Agent { return Command{"cat"} }

// restore gives the manager the journal of the first release, in which the agent had begun "deploy".
func (d *fixture) restore() (stored []byte) {
	d.say("waiting", "not yet taken")
	stored, err := os.ReadFile("testdata/journal-v1.json")
	if err := errors.Join(err, os.MkdirAll(filepath.Dir(d.journal), 0o700), os.WriteFile(d.journal, stored, 0o600)); err != nil {
		d.t.Fatal(err)
	}
	return stored
}

func TestRetriesRepeatATurnUnasked(t *testing.T) {
	t.Parallel()
	d := newFixture(t)
	d.settings.Retries = 1
	d.restore()
	d.run(cat)
	d.want("42 the rest of a reply", "42 deploy", "42 waiting")
}

func TestWhoIsHeardInAGroup(t *testing.T) {
	for users, want := range map[string]bool{"": false, "7": false, "7 8": true, contract.Everyone: true} {
		m := Manager{Settings: contract.Channel{Chats: []string{"-100"}, Users: strings.Fields(users)}}
		if m.hears(Message{Chat: "-100", Sender: "8"}) != want || m.hears(Message{Chat: "8", Sender: "8"}) {
			t.Errorf("with the users %q, want %t in the group and false outside it", users, want)
		}
	}
}

func TestAnOldWebhookIsDeletedAndANewIDIsNamed(t *testing.T) {
	t.Parallel()
	d := newFixture(t)
	d.settings.Users = []string{"7", "42"}
	d.Webhook.Store(true)
	d.say("hello")
	d.run(cat)
	d.want("42 hello")
	d.Upgrade("-100", "-1009007199254")
	d.want("42 Postern: the chat -100 is no longer served, because its ID has changed to -1009007199254")
	if err := d.channel.Send(t.Context(), "-100", "late"); !errors.As(err, new(Permanent)) || !strings.Contains(err.Error(), "-1009007199254") {
		t.Errorf("a reply to the old ID got %v", err)
	}
}

func TestARestartTakesUpWhereItStopped(t *testing.T) {
	t.Parallel()
	d := newFixture(t)
	stored := d.restore()
	end := d.run(cat)
	if got := d.want("42 the rest of a reply", "42 A restart interrupted", "42 waiting", "42 not yet taken"); !strings.Contains(got, "\n\ndeploy") {
		t.Errorf("the notice does not quote the message: %q", got)
	}
	_ = end(false)
	d.say("/retry")
	end = d.run(func(context.Context) Agent { return Command{"sh", "-c", `cat; echo " in $POSTERN_CONVERSATION"`} })
	d.want("42 deploy in first")
	_ = end(false)

	d.channel = &telegram{url: d.channel.url + "wrong/", client: d.channel.client}
	if err := d.run(cat)(true); !strings.Contains(err.Error(), "check TELEGRAM_BOT_TOKEN") {
		t.Errorf("with a wrong token: %v", err)
	}
	_ = os.WriteFile(d.journal, stored[:40], 0o600)
	if err := d.run(cat)(true); !strings.Contains(err.Error(), "damaged") {
		t.Errorf("with half a journal: %v", err)
	}
}

func TestSplitKeepsAllTextWithinTheLimit(t *testing.T) {
	random, alphabet := rand.New(rand.NewPCG(1, 2)), []rune("aé🙂 \n")
	ink := strings.NewReplacer(" ", "", "\n", "").Replace
	for range 500 {
		var text string
		for range random.IntN(60) {
			text += string(alphabet[random.IntN(len(alphabet))])
		}
		parts := split(text, 8)
		if ink(strings.Join(parts, "")) != ink(text) || slices.ContainsFunc(parts, func(part string) bool {
			return len(utf16.Encode([]rune(part))) > 8 || !utf8.ValidString(part) || ink(part) == ""
		}) {
			t.Fatalf("%q became %q", text, parts)
		}
	}
}

func TestAReplyIsBounded(t *testing.T) {
	var r reply
	for range 100 {
		fmt.Fprint(&r, strings.Repeat("é", maxReply/3), "end")
	}
	if got := r.String(); len(r.text) > 4*maxReply || len(got) > maxReply+100 || !strings.HasSuffix(got, "end") || !utf8.ValidString(got) {
		t.Errorf("it holds %d bytes, and gives %d", len(r.text), len(got))
	}
}
