package firewall

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/coreos/go-iptables/iptables"
)

// Apply replaces the namespace's rules with p's. It uses the nft back end of
// iptables where the kernel has it, and else the legacy one.
func Apply(p Plan) error {
	if _, err := applyFamily(iptables.ProtocolIPv4, "iptables", p.ipv4()); err != nil {
		return err
	}
	if _, err := os.Stat("/proc/net/if_inet6"); errors.Is(err, fs.ErrNotExist) {
		return nil // the kernel has no IPv6
	}
	_, err := applyFamily(iptables.ProtocolIPv6, "ip6tables", p.ipv6())
	return err
}

func applyFamily(family iptables.Protocol, program string, rules ruleset) (backEnd string, _ error) {
	var failures error
	for _, backEnd := range []string{program + "-nft", program + "-legacy"} {
		ipt, err := iptables.New(iptables.IPFamily(family), iptables.Path(backEnd))
		if err == nil {
			if err = install(ipt, rules); err == nil {
				return backEnd, nil
			}
			// Both back ends filter at once, so rules left by a failed one would block
			// the other's. If this fails too, it is because nothing was installed.
			_ = reset(ipt, rules, "ACCEPT")
		}
		failures = errors.Join(failures, fmt.Errorf("%s: %w", backEnd, err))
	}
	return "", fmt.Errorf("set up the firewall, which needs NET_ADMIN and a kernel with netfilter's NAT: %w", failures)
}

func install(ipt *iptables.IPTables, rules ruleset) error {
	if err := reset(ipt, rules, "DROP"); err != nil {
		return err
	}
	for _, r := range rules {
		if err := ipt.Append(r.table, r.chain, r.spec...); err != nil {
			return err
		}
	}
	return nil
}

// reset sets the policy for arriving packets and empties the chains that rules
// use. Docker's resolver has its rules in other chains of the nat table.
func reset(ipt *iptables.IPTables, rules ruleset, policy string) error {
	for _, chain := range []string{"INPUT", "FORWARD"} {
		if err := ipt.ChangePolicy("filter", chain, policy); err != nil {
			return err
		}
	}
	cleared := map[[2]string]bool{}
	for _, r := range rules {
		if key := [2]string{r.table, r.chain}; !cleared[key] {
			cleared[key] = true
			if err := ipt.ClearChain(r.table, r.chain); err != nil {
				return err
			}
		}
	}
	return nil
}

// TryBackEnd returns the first back end that takes the gateway's kinds of rule. It changes
// the namespace's rules, and so is for a container with no network.
func TryBackEnd(p Plan) (string, error) {
	return applyFamily(iptables.ProtocolIPv4, "iptables", p.ipv4())
}
