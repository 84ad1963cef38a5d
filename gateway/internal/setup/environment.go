package setup

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/secret"
)

// fromEnvironment reads the setup that plain Compose passes. It returns nil if
// there is none. A secret whose variable is empty is left out.
func fromEnvironment(getenv func(string) string) (*contract.Setup, error) {
	var text strings.Builder
	for i := 0; ; i++ {
		piece := getenv(contract.ConfigVarPrefix + strconv.Itoa(i))
		if piece == "" {
			break
		}
		text.WriteString(piece)
	}
	if text.Len() == 0 {
		return nil, nil
	}
	setup := &contract.Setup{Secrets: map[string]string{}}
	decoder := json.NewDecoder(strings.NewReader(text.String()))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&setup.Config); err != nil {
		return nil, fmt.Errorf("read %s*: %w; write the project again with `postern render`", contract.ConfigVarPrefix, err)
	}
	for _, name := range setup.Config.ValueNames() {
		value := getenv(contract.SecretVarPrefix + name)
		if strings.TrimSpace(value) == "" {
			continue
		}
		cleaned, err := secret.Clean(name, []byte(value))
		if err != nil {
			return nil, err
		}
		setup.Secrets[name] = cleaned
	}
	return setup, nil
}
