package image

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/postern-sandbox/postern/internal/contract"
)

func TestAgentRecipe(t *testing.T) {
	type args = map[string]string
	tests := []struct {
		name  string
		spec  Spec
		start Start
		want  args
	}{
		{name: "default", want: args{}},
		{name: "default with packages", spec: Spec{Packages: []string{"jq", "g++", "git"}},
			want: args{"AGENT_PACKAGES": "ca-certificates curl g++ git jq"}},
		{name: "plain Debian", spec: Spec{Image: "docker.io/library/" + DefaultBase}, want: args{"AGENT_PACKAGES": ""}},
		{name: "own image", spec: Spec{Image: "distroless:1"}, start: Start{Entrypoint: []string{"/a b"}},
			want: args{"AGENT_BASE": "distroless:1", "AGENT_PACKAGES": "", contract.ImageStartVar: `{"entrypoint":["/a b"]}`}},
		{name: "image named like a stage", spec: Spec{Image: "gateway"}, want: args{"AGENT_BASE": "gateway:latest", "AGENT_PACKAGES": ""}},
		{name: "own build with packages", spec: Spec{Name: "shop", Build: "/dir", Packages: []string{"jq=1:1.6~a"}},
			want: args{"PACKAGES_BASE": "postern-shop-base", "AGENT_PACKAGES": "jq=1:1.6~a"}},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			got, err := AgentRecipe(test.spec, test.start)
			if err != nil {
				t.Fatal(err)
			}
			if diff := cmp.Diff(Recipe{Dockerfile: Dockerfile, Target: "agent", Args: test.want}, got); diff != "" {
				t.Errorf("(-want +got):\n%s", diff)
			}
		})
	}
}

func TestPackageNamesStayText(t *testing.T) {
	for _, name := range []string{"", "-o", "git-", "a b", "a;b", "$(id)", "lib*", "?essential", "./a.deb", "a\n"} {
		spec := Spec{Packages: []string{name}}
		if _, err := AgentRecipe(spec, Start{}); err == nil {
			t.Errorf("AgentRecipe accepts %q", name)
		}
		if _, err := new(Builder).Ensure(t.Context(), spec); err == nil {
			t.Errorf("Ensure accepts %q", name)
		}
	}
}

func TestDockerfileAgreesWithTheCode(t *testing.T) {
	text, err := os.ReadFile("../../../" + Dockerfile)
	if err != nil {
		t.Fatal(err)
	}
	goMod, err := os.ReadFile("../../../go.mod")
	if err != nil {
		t.Fatal(err)
	}
	_, version, _ := strings.Cut(string(goMod), "\ngo 1.")
	minor, _, _ := strings.Cut(version, ".")
	for _, want := range []string{
		"ARG BASE=" + DefaultBase + "\n",
		"ARG GO_IMAGE=golang:1." + minor + "-",
		fmt.Sprintf("ARG AGENT_PACKAGES=%q\n", strings.Join(agentPackages, " ")),
		"ARG " + contract.ImageStartVar + "=",
		"-f " + prebuiltBinary,
	} {
		if !strings.Contains(string(text), want) {
			t.Errorf("the Dockerfile lacks %q", want)
		}
	}
}
