package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestWhoMayUseASecret(t *testing.T) {
	const secrets = "version: 1\nsecrets: {A_1: {hosts: [a.example]}, A_2: {hosts: [a.example]}, B: {hosts: [b.example]}}\n"
	for text, want := range map[string]string{
		"":                        "[agent] [agent] [agent]",
		"agent: {secrets: []}":    "[] [] []",
		"plugins: {docker: true}": "[agent dind] [agent dind] [agent dind]",
		"plugins: {docker: {secrets: [A_2]}}\nagent: {secrets: ['A_*']}\nservices: {db: {image: db, egress: true, secrets: [B]}}": "[agent] [agent dind] [db]",
		"agent: {secrets: [C]}":                                      `agent.secrets[0]: "C" is not a secret`,
		"plugins: {docker: {secrets: [b]}}":                          `"b" is not a secret`,
		"plugins: {docker: {secrets: [B]}}\nagent: {secrets: [A_1]}": `"B" is not in agent.secrets`,
	} {
		cfg, err := Parse([]byte(secrets+text), FileName)
		got := fmt.Sprint(err)
		if err == nil {
			sent, _ := cfg.Gateway()
			got = fmt.Sprint(sent.Secrets["A_1"].Peers, sent.Secrets["A_2"].Peers, sent.Secrets["B"].Peers)
			if sent.Secrets["B"].UsableBy("stranger") {
				t.Errorf("%q: any peer may use B", text)
			}
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
