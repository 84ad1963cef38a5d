package consent

// class says how changes of a key are judged. The keys below it inherit it, except for
// harmless, so that a new key is never harmless by accident.
type class struct {
	kind kind
	// skip is for a key that is not listed: it is harmless, or compared by other means.
	skip, harmless bool
	// freeText is for a value that someone may have pasted a secret into.
	freeText bool
	// list, if set, lists a value whose spelling alone does not say what it permits.
	list func(*lister, node)
}

var (
	harmless = class{skip: true, harmless: true}
	// compared keys are those that end up in the other fields of permissions, or under other keys.
	compared    = class{skip: true}
	additive    = class{kind: adds}
	restrictive = class{kind: restricts}
	setting     = class{kind: sets}
	// Of additiveText and settingText values, only a digest is stored. settingText is the
	// safe choice for a new section, and is what a key with no class gets.
	additiveText = class{kind: adds, freeText: true}
	settingText  = class{kind: sets, freeText: true}
	ceiling      = class{kind: restricts, list: (*lister).ceiling}
	folder       = class{kind: sets, list: (*lister).folder}
)

// classes has every key of config.Config, with * for a map's keys and a list's
// indexes. A field without a YAML key is listed by its Go name. A config.Mount and a
// config.Source need no entry.
var classes = map[string]class{
	"version": harmless,
	"name":    compared,
	"File":    harmless,
	"Dir":     harmless,
	// Plugins count by what they add to the other keys.
	"plugins": compared,
	"Plugins": compared,

	"agent.image":            setting,
	"agent.build":            folder,
	"agent.packages":         additive,
	"agent.steps":            additiveText,
	"agent.command":          settingText,
	"agent.restart":          harmless, // the agent can as well keep its command running
	"agent.interactive":      harmless,
	"agent.channel":          settingText,
	"agent.channel.name":     setting,
	"agent.channel.protocol": setting,
	"agent.channel.command":  compared, // as agent.command
	"agent.channel.chats":    additive,
	"agent.channel.users":    setting,
	"agent.channel.retries":  harmless,
	"agent.workspace":        folder,
	"agent.mounts":           additive,
	"agent.volumes.*":        {kind: adds, list: (*lister).volume},
	"agent.share":            {kind: adds, list: (*lister).share},
	"agent.copy":             additive,
	"agent.hide":             restrictive,
	"agent.depth":            ceiling,
	"agent.env":              additiveText,
	"agent.secrets":          compared,
	"agent.ports":            additive,
	"agent.read_only":        restrictive,
	"agent.limits":           ceiling,
	// The agent can do as much in its own home folder.
	"agent.files.*.content":    harmless,
	"agent.files.*.executable": harmless,
	"agent.files.*.keep":       harmless,
	"agent.git.*.key":          harmless,
	"agent.git.*.value":        harmless,

	"services":                 settingText,
	"services.*.image":         setting,
	"services.*.build":         folder,
	"services.*.packages":      additive,
	"services.*.steps":         additiveText,
	"services.*.env":           additiveText,
	"services.*.mounts":        additive,
	"services.*.volumes":       additive,
	"services.*.egress":        additive,
	"services.*.secrets":       additive,
	"services.*.read_only":     restrictive,
	"services.*.limits":        ceiling,
	"services.*.ready_timeout": harmless,

	"docker.enabled":          additive,
	"docker.image":            setting,
	"docker.limits":           ceiling,
	"docker.secrets":          compared,
	"docker.allow_old_engine": {kind: adds, list: (*lister).oldEngine},

	"secrets.*.hosts":             additive,
	"secrets.*.from":              setting,
	"secrets.*.placeholder":       harmless,
	"secrets.*.headers":           additive,
	"secrets.*.query":             additive,
	"secrets.*.path":              additive,
	"secrets.*.form":              additive,
	"secrets.*.form_path":         setting,
	"secrets.*.set":               additiveText,
	"secrets.*.exclusive":         {kind: restricts, list: (*lister).exclusive},
	"secrets.*.plaintext":         additive,
	"secrets.*.oauth":             setting,
	"secrets.*.github_app":        setting,
	"secrets.*.aws":               setting,
	"secrets.*.aws.allow_calls":   additive,
	"secrets.*.aws.allow_foreign": additive,
	"secrets.*.Inputs":            compared, // as their sources
	"secrets.*.Plugin":            harmless,

	"egress.default":                compared,
	"egress.Gates":                  compared,
	"egress.rules.*.allow":          compared,
	"egress.rules.*.deny":           compared,
	"egress.rules.*.ask":            compared,
	"egress.limits.ask":             harmless,
	"egress.rules.*.private":        compared,
	"egress.rules.*.methods":        compared,
	"egress.rules.*.paths":          compared,
	"egress.rules.*.push":           compared,
	"egress.rules.*.graphql":        compared,
	"egress.rules.*.mcp":            compared,
	"egress.rules.*.fields":         compared,
	"egress.rules.*.slash_commands": compared,
	"egress.rules.*.reach":          compared,
	"egress.rules.*.limit":          compared,
	"egress.rules.*.reason":         harmless,
	"egress.rules.*.remedy":         harmless,
	"egress.rules.*.Plugin":         harmless,
	"egress.proxy":                  setting,
	"egress.proxy.InlinePassword":   harmless, // it goes only to the accepted proxy
	"egress.limits":                 ceiling,

	"dns":                setting,
	"tls.extra_roots":    {kind: adds, list: (*lister).roots},
	"network.external":   setting,
	"network.link_block": setting,
	"network.mtu":        harmless,
	"log.level":          harmless, // egress events are logged at every level
}
