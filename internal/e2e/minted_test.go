package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/e2e/mock"
)

// mintingSandbox has the plugins mcp-oauth, aws and telegram.
type mintingSandbox struct{ *sandbox }

func TestMintingAndChannel(t *testing.T) {
	t.Parallel()
	s := mintingSandbox{newSandbox(t, newInternet(t), withClients(settings{
		Mounts: fmt.Sprintf("%q", binDir+"/acpagent:/tools/acpagent:ro"), Egress: "default: deny",
		Plugins: fmt.Sprintf(`mcp-oauth: {url: %q, deny_tools: ["delete_*"]}, aws: {region: eu-west-1, services: [s3, sts]},
			telegram: {chats: [42], command: [/tools/acpagent]}`, mock.MCPURL),
	}))}
	s.env = append(s.env, "AWS_ACCESS_KEY_ID="+mock.AccessKeyID, "AWS_SECRET_ACCESS_KEY="+s.net.key, "TELEGRAM_BOT_TOKEN="+BotID+s.net.key)
	s.up(t)
	t.Run("AWS", s.testAWS)
	t.Run("login", s.testLogin)
	t.Run("Telegram", s.testTelegram)

	agent := s.container(t, "agent")
	for what, text := range map[string]string{
		"the gateway's log": s.container(t, "gateway").logs(t).Stdout, "the agent's log": agent.logs(t).Stderr,
		"the agent's settings": docker(t, "inspect", string(agent)).want(t, 0, "postern-placeholder-telegram"),
		"the agent's files":    s.shell(t, `env; find /home/agent /run/postern -type f -readable -exec cat {} +; true`).want(t, 0, "conversation"),
	} {
		for _, value := range []string{s.net.key, mock.AccessKeyID, mock.TokenPrefix} {
			if strings.Contains(text, value) {
				t.Errorf("%s holds %s", what, value)
			}
		}
	}
}

func (s mintingSandbox) testAWS(t *testing.T) {
	s.client(t, `head -c 20000000 /dev/urandom >large; echo small >'a b+c'
		aws s3 cp --recursive --quiet . s3://shop/; aws s3 ls s3://shop/
		aws s3 cp --recursive --quiet s3://shop/ back; cmp large back/large; cmp 'a b+c' 'back/a b+c'
		aws sts get-caller-identity`).want(t, 0, "20000000 large", "6 a b+c", "123456789012", strings.Repeat("*", len(mock.AccessKeyID)))
	s.net.await(t, HTTP, "partNumber=3")
	s.exec(t, "aws", "sts", "get-session-token").want(t, 254, "would hand a real credential")
	s.exec(t, "aws", "s3", "ls", "--region", "eu-west-2", "--endpoint-url", "https://shop.s3.eu-west-1.amazonaws.com").want(t, 254, "the signature is for eu-west-2, but shop.s3.eu-west-1.amazonaws.com is in eu-west-1")
	s.exec(t, "aws", "dynamodb", "list-tables").want(t, 254, "service dynamodb is not listed")
}

// testLogin has the test host play the browser, and pastes the address that it ends on.
func (s mintingSandbox) testLogin(t *testing.T) {
	const call = `curl -sS "$MCP_URL" -H 'Content-Type: application/json' -H 'Accept: application/json, text/event-stream' \
		-d '{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-06-18"}}'`
	s.shell(t, call).want(t, 0, "postern login MCP_TOKEN")

	login := exec.CommandContext(t.Context(), filepath.Join(binDir, "postern"), "login", "mcp-oauth")
	var said strings.Builder
	login.Dir, login.Env, login.Stderr = s.dir, append(login.Environ(), s.env...), &said
	paste, err := login.StdinPipe()
	check(t, err)
	printed, err := login.StdoutPipe()
	check(t, err)
	check(t, login.Start())
	page, _ := bufio.NewReader(printed).ReadString('\n')
	fmt.Fprintln(paste, s.onHost(t, "-o", "/dev/null", "-w", "%{redirect_url}", strings.TrimSpace(page)).Stdout)
	if err := login.Wait(); err != nil {
		t.Fatalf("%v: %s", err, &said)
	}
	s.shell(t, call).want(t, 0, `"serverInfo"`)

	docker(t, "restart", "--time", "0", string(s.container(t, "gateway"))).want(t, 0)
	eventually(t, func() error { return s.shell(t, call).is(0, `"serverInfo"`) })
}

func (s mintingSandbox) onHost(t *testing.T, args ...string) result {
	t.Helper()
	return s.net.host.exec(t, append([]string{"curl", "-ksS", "--connect-to", "::127.0.0.1:"}, args...)...)
}

func (s mintingSandbox) testTelegram(t *testing.T) {
	const api = "https://api.telegram.org"
	say := func(chat, text string) {
		s.onHost(t, "-X", "POST", api+"/write?from="+chat+"&chat="+chat+"&text="+text).want(t, 0)
	}
	want := func(replies ...string) {
		t.Helper()
		eventually(t, func() error {
			var sent []mock.Sent
			check(t, json.Unmarshal([]byte(s.onHost(t, api+"/sent").want(t, 0)), &sent))
			var got []string
			for _, message := range slices.DeleteFunc(sent, func(m mock.Sent) bool { return m.Action != "" }) {
				got = append(got, fmt.Sprintf("%s %.21s", message.Chat, message.Text))
			}
			if !slices.Equal(got, replies) {
				return fmt.Errorf("the bot has sent %q, want %q", got, replies)
			}
			return nil
		})
	}
	s.shell(t, `curl -sS "$1/file/bot$TELEGRAM_BOT_TOKEN/notes.txt"`, api).want(t, 0, "a file at /file/bot****")
	s.shell(t, `curl -sS "$1/bot$TELEGRAM_BOT_TOKEN/sendMessage" -F chat_id=666 -F text=data`, api).want(t, 0, "field_not_allowed")
	say("666", "stranger")
	say("42", "hello")
	want("42 1: hello")
	say("42", "die")
	want("42 1: hello", "42 A restart interrupted")
	say("42", "/retry")
	say("42", "see+example.test")
	want("42 1: hello", "42 A restart interrupted", "42 2: die", "42 3: see example.test")
	if restarts := inspect[int](t, string(s.container(t, "agent")), ".RestartCount"); restarts != 1 {
		t.Errorf("the container has restarted %d times, want once", restarts)
	}
}
