// Package gateway is all that runs in the gateway's container: it closes the
// firewall, raises a link to each peer, gives up its privileges and then serves
// the peers' traffic.
package gateway
