package workcopy

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// Rescan fails if the copy holds a secret that was configured after its files went in.
// It costs nothing if the copy has been searched for all of Secrets.
func (c *Copy) Rescan(ctx context.Context) error {
	scanned := c.loadManifest().Scanned
	if !slices.ContainsFunc(c.fingerprints(), func(mark string) bool { return !slices.Contains(scanned, mark) }) {
		return nil
	}
	c.say("Looking for the new or changed secrets in the agent's copy")
	return c.run(ctx, func(s *session) error {
		s.connect(ctx)
		conn, err := s.connected()
		if err != nil {
			return err
		}
		var finds []string
		known := s.loadManifest()
		// The search is made here, because no secret may go to a container that runs git on the agent's files.
		_, err = checkout.OpDump.Stream(conn, append([]string{""}, known.Parts...), nil, func(archive io.Reader) (err error) {
			finds, err = s.newOutbox().scanArchive(archive)
			if len(finds) > 0 {
				return errAlreadyThere(finds)
			}
			return err
		})
		if len(finds) > 0 {
			return errAlreadyThere(finds)
		} else if err != nil {
			return unreadable{err}
		}
		known.Scanned = c.fingerprints()
		return s.saveManifest(known)
	})
}

func errAlreadyThere(finds []string) error {
	return fmt.Errorf("the agent's copy already holds the real value of a secret, and the agent may have read it:%s\nDo one of these:"+
		"\n  - revoke the secret, and configure a new value"+
		"\n  - take the value out of your folder, and remove the copy with `postern down --volumes`, which saves the agent's work", listed(finds))
}

// fingerprints tell when a secret has changed. They are too short to recover a value from.
func (c *Copy) fingerprints() (all []string) {
	for name, secret := range c.Secrets {
		identity := secret.Command
		if identity == nil {
			identity = []string{secret.Value}
		}
		all = append(all, fmt.Sprintf("%s %.3x", name, sha256.Sum256(fmt.Appendf(nil, "%q %q", c.StateDir, identity))))
	}
	slices.Sort(all)
	return all
}
