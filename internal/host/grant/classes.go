package grant

// class says how the value of a key is judged. It holds for the keys below too,
// unless it is harmless, so that nothing is harmless merely by its place.
type class struct {
	kind kind
	// skip is for a key that is not listed: it is harmless, or compared by other means.
	skip, harmless bool
	// freeText is for a value that someone may have pasted a secret into.
	freeText bool
	// list, if set, makes the grants of a value that needs more than its spelling.
	list func(*lister, node)
}

var (
	harmless = class{skip: true, harmless: true}
	// compared keys are those that end up in set's other fields, or under other keys.
	compared = class{skip: true}
	granting = class{kind: adds}
	guarding = class{kind: guards}
	setting  = class{kind: sets}
	// grantingText and settingText keep only a digest in the record. settingText is
	// the safe choice for a whole new section, and what a key with no class gets.
	grantingText = class{kind: adds, freeText: true}
	settingText  = class{kind: sets, freeText: true}
	ceiling      = class{kind: guards, list: (*lister).ceiling}
	built        = class{kind: sets, list: (*lister).build}
)

// classes has every key of config.Config, with * for a map's keys and a list's
// indexes. A field that is no key goes by its Go name. A config.Mount and a
// config.Source are understood wherever they stand.
var classes = map[string]class{
	"version": harmless,
	"name":    compared,
	"File":    harmless,
	"Dir":     harmless,
	// Plugins count by what they add to the other keys.
	"plugins": compared,
	"Plugins": compared,

	"agent.image":            setting,
	"agent.build":            built,
	"agent.packages":         granting,
	"agent.steps":            grantingText,
	"agent.command":          settingText,
	"agent.interactive":      harmless,
	"agent.channel":          settingText,
	"agent.channel.name":     setting,
	"agent.channel.protocol": setting,
	"agent.channel.command":  compared, // as agent.command
	"agent.channel.chats":    granting,
	"agent.channel.users":    setting,
	"agent.workspace":        {kind: sets, list: (*lister).workspace},
	"agent.mounts":           granting,
	"agent.volumes.*":        {kind: adds, list: (*lister).volume},
	"agent.share":            granting,
	"agent.copy":             granting,
	"agent.hide":             guarding,
	"agent.depth":            ceiling,
	"agent.env":              grantingText,
	"agent.ports":            granting,
	"agent.read_only":        guarding,
	"agent.limits":           ceiling,
	// The agent can do as much in its own home folder.
	"agent.files.*.content":    harmless,
	"agent.files.*.executable": harmless,
	"agent.files.*.keep":       harmless,
	"agent.git.*.key":          harmless,
	"agent.git.*.value":        harmless,

	"services":                 settingText,
	"services.*.image":         setting,
	"services.*.build":         built,
	"services.*.packages":      granting,
	"services.*.steps":         grantingText,
	"services.*.env":           grantingText,
	"services.*.mounts":        granting,
	"services.*.volumes":       granting,
	"services.*.egress":        granting,
	"services.*.secrets":       granting,
	"services.*.read_only":     guarding,
	"services.*.limits":        ceiling,
	"services.*.ready_timeout": harmless,

	"docker.enabled": granting,
	"docker.image":   setting,
	"docker.limits":  ceiling,

	"secrets.*.hosts":           granting,
	"secrets.*.from":            setting,
	"secrets.*.placeholder":     harmless,
	"secrets.*.headers":         granting,
	"secrets.*.query":           granting,
	"secrets.*.path":            granting,
	"secrets.*.form":            granting,
	"secrets.*.set":             grantingText,
	"secrets.*.exclusive":       {kind: guards, list: (*lister).exclusive},
	"secrets.*.plaintext":       granting,
	"secrets.*.oauth":           setting,
	"secrets.*.github_app":      setting,
	"secrets.*.aws":             setting,
	"secrets.*.aws.allow_calls": granting,
	"secrets.*.Inputs":          compared, // as their sources
	"secrets.*.Plugin":          harmless,

	"egress.default":              compared,
	"egress.Gates":                compared,
	"egress.rules.*.allow":        compared,
	"egress.rules.*.deny":         compared,
	"egress.rules.*.ask":          compared,
	"egress.limits.ask":           harmless,
	"egress.rules.*.private":      compared,
	"egress.rules.*.methods":      compared,
	"egress.rules.*.paths":        compared,
	"egress.rules.*.push":         compared,
	"egress.rules.*.graphql":      compared,
	"egress.rules.*.mcp":          compared,
	"egress.rules.*.fields":       compared,
	"egress.rules.*.limit":        compared,
	"egress.rules.*.reason":       harmless,
	"egress.rules.*.Plugin":       harmless,
	"egress.proxy":                setting,
	"egress.proxy.InlinePassword": harmless, // it goes only to the accepted proxy
	"egress.limits":               ceiling,

	"dns":                setting,
	"tls.extra_roots":    {kind: adds, list: (*lister).roots},
	"network.external":   setting,
	"network.link_block": setting,
	"network.mtu":        harmless,
	"log.level":          harmless, // egress events are logged at every level
}
