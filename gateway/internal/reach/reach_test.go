package reach

import (
	"testing"

	"github.com/postern-sandbox/postern/gateway/internal/budget"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/policy"
	"github.com/postern-sandbox/postern/internal/refusal"
)

// reloadingJudge allows one host, and at that moment gets a policy that refuses all.
type reloadingJudge struct {
	policies [2]policy.Policy
	current  int
}

func (j *reloadingJudge) Policy() *policy.Policy { return &j.policies[j.current] }

func (j *reloadingJudge) Remote(policy.Remote) *refusal.Refusal {
	if j.current == 1 {
		return &refusal.Refusal{}
	}
	j.current = 1
	return nil
}

func TestAHostIsJudgedAgainIfAReloadCameBeforeItWasKept(t *testing.T) {
	checker := NewChecker(t.Context(), &reloadingJudge{}, budget.New(gatewayconf.SharedMemory).NewShare())
	k := &check{Checker: checker, kept: checker.memory.NewBuffer(t.Context())}
	place := &policy.Place{Place: gatewayconf.Place{As: gatewayconf.AsURL}}
	if k.judgeFinding(finding{selector: &selector{Place: place}, value: "https://site.test/"}) == nil {
		t.Error("it passed under the old policy")
	}
}
