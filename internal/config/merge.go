package config

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/contract"
	"github.com/postern-sandbox/postern/internal/plugin"
	"github.com/postern-sandbox/postern/internal/yamlfile"
)

var (
	// pluginKeys are what a plugin may set, with all that is under them. Only the user
	// may set the rest.
	pluginKeys = []string{
		"agent.image", "agent.packages", "agent.steps", "agent.command", "agent.interactive", "agent.channel", "agent.mounts", "agent.volumes", "agent.files",
		"agent.restart", "agent.git", "agent.hide", "agent.env", "agent.ports", "services", "docker.enabled", "docker.secrets", "secrets", "egress.rules",
	}
	// gatheredLists take the entries of every source. Any other list is one value.
	gatheredLists = regexp.MustCompile(`^((agent|services\.[^.]+)\.(packages|steps|mounts|git|hide|ports)|egress\.rules)$`)
)

// PluginMaySet reports whether a plugin's `config` may hold key, such as "agent.env".
func PluginMaySet(key string) bool {
	return slices.ContainsFunc(pluginKeys, func(allowed string) bool {
		return strings.HasPrefix(key+".", allowed+".") || strings.HasPrefix(key, allowed+"[") || strings.HasPrefix(allowed, key+".")
	})
}

// fragment is one part of a plugin, with its templates filled in.
type fragment struct {
	yamlfile.Report
	config               Config
	limits               []Rule
	configKey, limitsKey string
}

func decodeFragment(p *plugin.Plugin, part plugin.Part, templates plugin.Templates) *fragment {
	d := newDecoder(p.Index.File)
	d.Templates, d.Places = templates, maps.Clone(p.Index.Places)
	f := &fragment{configKey: yamlfile.Join(part.Key, "config"), limitsKey: yamlfile.Join(part.Key, "limits")}
	if part.Config != nil {
		d.Decode(part.Config, f.configKey, &f.config)
	}
	if part.Limits != nil {
		d.Decode(part.Limits, f.limitsKey, &f.limits)
	}
	f.Report = d.Report
	for _, key := range slices.Sorted(maps.Keys(f.Places)) {
		name, inConfig := strings.CutPrefix(key, f.configKey+".")
		if parent := name[:max(0, strings.LastIndexAny(name, ".["))]; inConfig && d.Err() == nil && !PluginMaySet(name) && (parent == "" || PluginMaySet(parent)) {
			f.Fail(key, "can be set only in postern.yaml: a plugin can set %s", strings.Join(pluginKeys, ", "))
		}
	}
	return f
}

// merger adds one fragment to the configuration. Where both have a value,
// postern.yaml's wins, a plugin's later part replaces its earlier one, and two
// plugins must agree.
type merger struct {
	*validator
	from *fragment
}

func (v *validator) merge(f *fragment) {
	merger{v, f}.value(reflect.ValueOf(v.cfg).Elem(), reflect.ValueOf(f.config), "", f.configKey)
}

func (m merger) value(into, from reflect.Value, key, fromKey string) {
	if !m.from.Has(fromKey) || m.buildReplaces(key) {
		return
	}
	switch kind := from.Kind(); {
	case gatheredLists.MatchString(key):
		m.note(key, fromKey)
		m.gather(into, from, key, fromKey)
	case kind == reflect.Pointer && !into.IsNil():
		m.value(into.Elem(), from.Elem(), key, fromKey)
	case kind == reflect.Struct && !isOneValue(from):
		m.note(key, fromKey)
		for name, field := range yamlfile.Keys(from.Type()) {
			m.value(into.FieldByIndex(field.Index), from.FieldByIndex(field.Index), yamlfile.Join(key, name), fromKey+"."+name)
		}
	case kind == reflect.Map:
		m.note(key, fromKey)
		m.pairs(into, from, key, fromKey)
	case !m.has(key) || m.Place(key).File == m.from.File:
		m.replace(into, from, key, fromKey)
	default:
		m.clash(into, from, key, fromKey)
	}
}

// buildReplaces reports whether key is a container's image, and the container already has a build.
func (m merger) buildReplaces(key string) bool {
	container, isImage := strings.CutSuffix(key, ".image")
	isContainer := container == "agent" || strings.HasPrefix(container, "services.") && strings.Count(container, ".") == 1
	return isImage && isContainer && m.has(container+".build")
}

// isOneValue reports whether a struct's keys make sense only together.
func isOneValue(value reflect.Value) bool {
	return value.Type() == reflect.TypeFor[Source]() || value.Type() == reflect.TypeFor[contract.File]()
}

func (m merger) note(key, fromKey string) {
	if key != "" && !m.has(key) {
		m.Places[key] = m.from.Place(fromKey)
	}
}

func (m merger) pairs(into, from reflect.Value, key, fromKey string) {
	if into.IsNil() {
		into.Set(reflect.MakeMap(into.Type()))
	}
	for name, value := range from.Seq2() {
		merged := reflect.New(value.Type()).Elem()
		if existing := into.MapIndex(name); existing.IsValid() {
			merged.Set(existing)
		}
		m.value(merged, value, key+"."+name.String(), fromKey+"."+name.String())
		into.SetMapIndex(name, merged)
	}
}

func (m merger) gather(into, from reflect.Value, key, fromKey string) {
	for i := range from.Len() {
		item, itemKey := from.Index(i), fmt.Sprintf("%s[%d]", fromKey, i)
		at := 0
		for at < into.Len() && (claim(item) == "" || claim(item) != claim(into.Index(at))) {
			at++
		}
		if at < into.Len() {
			m.clash(into.Index(at), item, fmt.Sprintf("%s[%d]", key, at), itemKey)
			continue
		}
		into.Set(reflect.Append(into, item))
		m.replace(into.Index(at), item, fmt.Sprintf("%s[%d]", key, at), itemKey)
	}
}

// claim returns the part of an entry that must be unique within its list, or "" if none must.
func claim(item reflect.Value) string {
	switch item := item.Interface().(type) {
	case string:
		return item
	case Mount:
		return item.Target
	case Port:
		return strconv.Itoa(int(item.Host))
	case contract.GitSetting:
		return item.Key + "\n" + item.Value
	}
	return ""
}

func (m merger) replace(into, from reflect.Value, key, fromKey string) {
	eachKey(into, "", func(below string) { delete(m.Places, key+below) })
	into.Set(from)
	eachKey(from, "", func(below string) {
		if m.from.Has(fromKey + below) {
			m.Places[key+below] = m.from.Place(fromKey + below)
		}
	})
}

func (m merger) clash(into, from reflect.Value, key, fromKey string) {
	other, byPlugin := m.cfg.pluginAt(key)
	// Two plugins' relative paths start at different folders.
	mount, isMount := from.Interface().(Mount)
	if byPlugin && (!reflect.DeepEqual(into.Interface(), from.Interface()) || isMount && !strings.ContainsAny(mount.Source[:1], "/~")) {
		m.Add(m.from.Place(fromKey).Errorf("conflicts with the plugin %s (%s): set %s in postern.yaml to settle it, or use only one of the two",
			other.Name, m.Place(key), strings.TrimRight(strings.Split(key, "[")[0], ".")))
	}
}

// eachKey visits key, and every key that value could have under it.
func eachKey(value reflect.Value, key string, visit func(key string)) {
	visit(key)
	value = reflect.Indirect(value)
	switch value.Kind() {
	case reflect.Struct:
		for name, field := range yamlfile.Keys(value.Type()) {
			eachKey(value.FieldByIndex(field.Index), key+"."+name, visit)
		}
	case reflect.Map:
		for name, member := range value.Seq2() {
			eachKey(member, key+"."+name.String(), visit)
		}
	case reflect.Slice:
		for i := range value.Len() {
			eachKey(value.Index(i), fmt.Sprintf("%s[%d]", key, i), visit)
		}
	default:
	}
}

// moveStepsLast puts the first n steps at key, which are the user's, after the plugins'.
func (v *validator) moveStepsLast(key string, steps []contract.Step, n int) {
	moved := map[string]yamlfile.Place{}
	for i, step := range steps {
		from, to := fmt.Sprintf("%s[%d]", key, i), fmt.Sprintf("%s[%d]", key, (i+len(steps)-n)%len(steps))
		eachKey(reflect.ValueOf(step), "", func(below string) {
			if place, ok := v.Places[from+below]; ok {
				moved[to+below] = place
				delete(v.Places, from+below)
			}
		})
	}
	maps.Copy(v.Places, moved)
	copy(steps, slices.Concat(steps[n:], steps[:n]))
}
