package gateway

import (
	"encoding/json"
	"errors"
	"net/netip"
	"os"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"

	"github.com/postern-sandbox/postern/gateway/internal/firewall"
	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/link"
)

// selfTest tries what a sandbox needs of the kernel.
func selfTest() error {
	if attached, err := link.Interfaces(); err != nil || len(attached) > 0 || os.Getpid() != 1 {
		return errors.Join(err, errors.New("`selftest` replaces the firewall, so it runs only in a container with no network"))
	}
	text := func(err error) string {
		if err == nil {
			return ""
		}
		return err.Error()
	}
	l := contract.Link{Peer: "agent", Block: netip.MustParsePrefix("100.127.0.0/16")}
	result := contract.SelfTest{VXLAN: text(netlink.LinkAdd(&netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: link.Device(l), TxQLen: -1}, VxlanId: 1}))}

	underlay := link.Interface{Name: "lo", Addr: netip.MustParsePrefix("127.0.0.1/8")}
	backEnd, err := firewall.TryBackEnd(firewall.Plan{Peers: []firewall.Peer{{Link: l, Underlay: underlay}}})
	result.BackEnd, result.IPTables = backEnd, text(err)

	conn, err := nftables.New()
	if err == nil {
		conn.AddTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "postern"})
		err = conn.Flush()
	}
	result.NFTables = text(err)
	return json.NewEncoder(os.Stdout).Encode(result)
}
