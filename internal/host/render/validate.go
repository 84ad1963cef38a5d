package render

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"github.com/postern-sandbox/postern/internal/config"
)

// validator judges a finished project, whatever put each part there. What it does
// not know to be safe, it refuses.
type validator struct {
	project   *Project
	cfg       *config.Config
	protected []Protected
	// declared starts with the workspace.
	declared []declared
	faults   []error
}

// validate returns every refusal, and fills p.Overrides.
func (p *Project) validate(cfg *config.Config, protected []Protected) error {
	v := &validator{project: p, cfg: cfg, protected: slices.Concat(protected, systemPaths()), declared: declaredMounts(cfg)}
	p.Overrides = nil
	for _, d := range v.declared {
		v.declaredMount(d)
	}
	for _, name := range p.ServiceNames() {
		v.service(name, p.Services[name])
	}
	for _, name := range slices.Sorted(maps.Keys(p.Networks)) {
		v.require(isSafeNetwork(name, p.Networks[name]), "the network "+name)
	}
	// A driver's options can make a volume of any folder, and a name can be another project's.
	for _, name := range slices.Sorted(maps.Keys(p.Volumes)) {
		v.require(setsOnly(p.Volumes[name], "Labels"), "the volume "+name)
	}
	v.require(setsOnly(p.Project, "Name", "Services", "Networks", "Volumes"), "the top of the Compose file")
	for _, variable := range p.imports {
		v.require(variable.service == Gateway || !slices.Contains(cfg.ValueNames(), variable.from), "the environment of "+variable.service)
	}
	return errors.Join(v.faults...)
}

func (v *validator) service(name string, service types.ServiceConfig) {
	_, isSidecar := v.cfg.Services[name]
	v.require(service.Name == name && (isSidecar || name == Agent || name == Gateway || name == Dind && v.cfg.Docker.Enabled), "the service "+name)
	value := reflect.ValueOf(service)
	for _, field := range fieldsOf(value.Type()) {
		allowed := value.FieldByIndex(field.Index).IsZero()
		if judge, ok := verdicts[field.Name]; ok && !slices.Contains(unset, field.Name) {
			allowed = judge(v, service)
		}
		if !allowed {
			key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
			v.refuse(configKey(name)+"."+key, "%s", cmp.Or(config.Refusal(key), "is not as Postern sets it for this container: leave it to Postern"))
		}
	}
}

// isSafeNetwork requires that every network but the outside leads nowhere, not even to the host.
func isSafeNetwork(name string, network types.NetworkConfig) bool {
	if name == outsideNetwork {
		return setsOnly(network, "Name", "External") || network.Driver == "bridge" && setsOnly(network, "Driver", "DriverOpts", "Labels")
	}
	network.Labels = nil
	return reflect.DeepEqual(network, internalNetwork(nil))
}

func (v *validator) refuse(key, format string, args ...any) {
	v.faults = append(v.faults, v.cfg.Errorf(key, format, args...))
}

// require is for the parts of a project that no key of the configuration sets.
func (v *validator) require(safe bool, part string) {
	if !safe {
		v.faults = append(v.faults, fmt.Errorf("%s would weaken the sandbox, so nothing was started; this is a fault in Postern", part))
	}
}

// fieldsOf returns a struct's fields, with those of embedded structs in their place.
func fieldsOf(structType reflect.Type) []reflect.StructField {
	return slices.DeleteFunc(reflect.VisibleFields(structType), func(field reflect.StructField) bool { return field.Anonymous })
}

// setsOnly reports whether a struct's fields are all zero, apart from those named.
func setsOnly(value any, names ...string) bool {
	return !slices.ContainsFunc(fieldsOf(reflect.TypeOf(value)), func(field reflect.StructField) bool {
		return !slices.Contains(names, field.Name) && !reflect.ValueOf(value).FieldByIndex(field.Index).IsZero()
	})
}

// configKey is where postern.yaml describes a service.
func configKey(service string) string {
	switch service {
	case Agent, Gateway:
		return service
	case Dind:
		return "docker"
	}
	return "services." + service
}
