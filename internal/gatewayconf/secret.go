package gatewayconf

import "slices"

// SecretMark stands for the value in a secret's `path` and `set` templates.
const SecretMark = "{secret}"

// Secret says where a credential may be sent, and how the gateway gets its value.
type Secret struct {
	Binding
	// At most one of these three is set. With none, the value is fixed.
	OAuth     *OAuth     `json:"oauth,omitempty"`
	GitHubApp *GitHubApp `json:"github_app,omitempty"`
	AWS       *AWS       `json:"aws,omitempty"`
	// Inputs maps a key such as ClientSecret to the name of its value.
	Inputs map[string]string `json:"inputs,omitempty"`
	// Peers are those that may use the secret. It is nil in a setup from before secrets had peers.
	Peers []string `json:"peers,omitzero"`
}

// UsableBy reports whether a peer may use the secret.
func (s Secret) UsableBy(peer string) bool { return s.Peers == nil || slices.Contains(s.Peers, peer) }

// Binding ties a secret to hosts, and to places in their requests.
type Binding struct {
	Hosts       []string          `yaml:"hosts" json:"hosts"`
	Placeholder string            `yaml:"placeholder" json:"placeholder"`
	Headers     []string          `yaml:"headers" json:"headers,omitempty"`
	Query       []string          `yaml:"query" json:"query,omitempty"`
	Path        []string          `yaml:"path" json:"path,omitempty"`
	Form        []string          `yaml:"form" json:"form,omitempty"`
	FormPath    string            `yaml:"form_path" json:"form_path,omitempty"`
	Set         map[string]string `yaml:"set" json:"set,omitempty"`
	Exclusive   bool              `yaml:"exclusive" json:"exclusive,omitempty"`
	Plaintext   bool              `yaml:"plaintext" json:"plaintext,omitempty"`
	// Plugin names the plugin that bound the secret to its hosts, if one did.
	Plugin string `yaml:"-" json:"plugin,omitempty"`
}

// OAuth has the gateway get a secret's value from an OAuth 2 server.
type OAuth struct {
	// Server is an MCP server, whose endpoints `postern login` discovers.
	Server           string   `yaml:"server" json:"server,omitempty"`
	TokenURL         string   `yaml:"token_url" json:"token_url,omitempty"`
	AuthorizationURL string   `yaml:"authorization_url" json:"authorization_url,omitempty"`
	ClientID         string   `yaml:"client_id" json:"client_id,omitempty"`
	Scopes           []string `yaml:"scopes" json:"scopes,omitempty"`
	Resource         string   `yaml:"resource" json:"resource,omitempty"`
	// TokenDir is a folder within the gateway's store of tokens.
	TokenDir string `yaml:"token_dir" json:"token_dir,omitempty"`
}

// GitHubApp has the gateway get a secret's value as an app's installation token.
type GitHubApp struct {
	AppID string `yaml:"app_id" json:"app_id"`
	// Installation is 0 when it is to be looked up.
	Installation int `yaml:"installation" json:"installation,omitempty"`
	// Repos are "OWNER/NAME", and Permissions "NAME:LEVEL".
	Repos       []string `yaml:"repos" json:"repos,omitempty"`
	Permissions []string `yaml:"permissions" json:"permissions,omitempty"`
	APIURL      string   `yaml:"api_url" json:"api_url"`
}

// AWS has the gateway sign requests anew. The secret's own value is the access key's ID.
type AWS struct {
	Services []string `yaml:"services" json:"services,omitempty"`
	Regions  []string `yaml:"regions" json:"regions,omitempty"`
	// AllowCalls are "SERVICE:OPERATION", and pass although they give out credentials.
	AllowCalls []string `yaml:"allow_calls" json:"allow_calls,omitempty"`
	// AllowForeign are the hosts that also take other credentials, and writes with none.
	AllowForeign []string `yaml:"allow_foreign" json:"allow_foreign,omitempty"`
}

// The keys of Secret.Inputs.
const (
	ClientSecret    = "oauth.client_secret"
	RefreshToken    = "oauth.refresh_token"
	PrivateKey      = "github_app.private_key"
	SecretAccessKey = "aws.secret_access_key"
	SessionToken    = "aws.session_token"
)

// Minted reports whether the gateway obtains the value itself.
func (s Secret) Minted() bool { return s.OAuth != nil || s.GitHubApp != nil }
