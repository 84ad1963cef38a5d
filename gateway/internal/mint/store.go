package mint

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/internal/atomicfile"
	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

const formatVersion = 1

// grant is the file that keeps a login.
type grant struct {
	Version int `json:"version"`
	// For is the binding of the secret that the grant was given to.
	For string `json:"for"`
	// Seed is the digest of the configured refresh token that this grant has replaced.
	Seed         string `json:"seed,omitempty"`
	Client       client `json:"client"`
	RefreshToken string `json:"refresh_token,omitempty"`
	lease
}

// unsavedGrant is a grant that the disk would not take. It is the only copy of its refresh token.
type unsavedGrant struct {
	path string
	grant
}

func (s *Source) file() string { return filepath.Join(s.spec.OAuth.TokenDir, s.name+".json") }
func (s *Source) path() string { return filepath.Join(s.token.vault.Dir, s.file()) }

// binding keeps a grant from going to another server than the one that gave it.
// Stored grants hold it, so its form is fixed.
func (s *Source) binding() string {
	o := s.spec.OAuth
	return digest(o.Server, o.TokenURL, o.ClientID, o.Resource)
}

func (s *Source) seed() string {
	if first := s.inputs[gatewayconf.RefreshToken]; first != "" {
		return digest(first)
	}
	return ""
}

// read returns the zero grant if none is stored. Its errors never quote the file.
func (s *Source) read() (grant, error) {
	data, err := os.ReadFile(s.path())
	if errors.Is(err, fs.ErrNotExist) {
		return grant{}, nil
	} else if err != nil {
		return grant{}, err
	}
	var g grant
	switch err := json.Unmarshal(data, &g); {
	case g.Version != 0 && g.Version != formatVersion:
		return grant{}, loginError(fmt.Sprintf("%s has format %d, and this gateway reads format %d", s.path(), g.Version, formatVersion))
	case err != nil || g.Version == 0 || g.For == "" || g.Client.TokenURL == "":
		return grant{}, loginError(s.path() + " is damaged")
	}
	s.token.vault.Learn(s.name, g.Client.Secret, g.RefreshToken, g.Value)
	return g, nil
}

// store needs token.work. After a failure, flush tries again.
func (s *Source) store(g grant) error {
	g.Version, g.For, g.Seed = formatVersion, s.binding(), s.seed()
	s.token.unsaved = &unsavedGrant{s.path(), g}
	return s.token.flush()
}

func (t *token) flush() error {
	if t.unsaved == nil {
		return nil
	}
	data, err := json.Marshal(t.unsaved.grant)
	if err == nil {
		err = atomicfile.MakeDir(filepath.Dir(t.unsaved.path), 0o700)
	}
	if err == nil {
		err = atomicfile.Write(t.unsaved.path, data, 0o600)
	}
	if err != nil {
		return fmt.Errorf("it cannot be stored, and is not used until it can: %w", err)
	}
	t.unsaved = nil
	return nil
}
