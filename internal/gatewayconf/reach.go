package gatewayconf

// Reach says where a request tells its server to reach other hosts. Its paths are names
// with dots between them, in which * is any one name and ** any number.
type Reach struct {
	Places []Place `yaml:"places" json:"places"`
	// Skip holds the paths of content that the server does not act on.
	Skip []string `yaml:"skip" json:"skip,omitempty"`
	// JSON holds the paths of strings that the server reads as JSON.
	JSON []string `yaml:"json" json:"json,omitempty"`
}

// The values of Place.As.
const (
	AsURL    = "url"
	AsText   = "text"
	AsHost   = "host"
	AsDomain = "domain"
	// AsUnnamed opens hosts that the request does not name.
	AsUnnamed = "unnamed"
)

// PlaceKinds lists the values of Place.As.
func PlaceKinds() []string { return []string{AsURL, AsText, AsHost, AsDomain, AsUnnamed} }

// Place is one kind of value that makes the server reach other hosts.
type Place struct {
	As string `yaml:"as" json:"as"`
	// In holds the paths of the objects at which At, If and Unless start. None means the top.
	In []string `yaml:"in" json:"in,omitempty"`
	// At holds the paths of the values. None means the object itself.
	At []string `yaml:"at" json:"at,omitempty"`
	// Is and IsNot select by the value, or by the member's name if the path ends in *.
	Is    []string `yaml:"is" json:"is,omitempty"`
	IsNot []string `yaml:"is_not" json:"is_not,omitempty"`
	// If holds members, with their values, that the object must all have.
	If map[string][]string `yaml:"if" json:"if,omitempty"`
	// Unless holds members, with their values, that together make the place harmless.
	Unless map[string][]string `yaml:"unless" json:"unless,omitempty"`
	// UnlessAny is Unless for members of which each is enough.
	UnlessAny map[string][]string `yaml:"unless_any" json:"unless_any,omitempty"`
	// Methods and Paths select requests, as in a rule.
	Methods []string `yaml:"methods" json:"methods,omitempty"`
	Paths   []string `yaml:"paths" json:"paths,omitempty"`
	// Sends holds the methods that the server may use on the other host.
	Sends []string `yaml:"sends" json:"sends,omitempty"`
	// Allowed lets the place pass unjudged. Option names the plugin's option that does so.
	Allowed bool   `yaml:"allowed" json:"allowed,omitempty"`
	Option  string `yaml:"option" json:"option,omitempty"`
	// Hint is added to the remedy.
	Hint string `yaml:"hint" json:"hint,omitempty"`
}
