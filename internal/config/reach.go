package config

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
)

var memberName = regexp.MustCompile(`^[\pL\pN_$@:-]*\pL[\pL\pN_$@:-]*$`)

func checkMemberPath(path string) error {
	valid := !slices.ContainsFunc(strings.Split(path, "."), func(name string) bool {
		return name != "*" && name != "**" && !memberName.MatchString(name)
	})
	return unless(valid,
		"%q is not a path such as tools.url or **.image_url: write names with dots between them, and leave out the indexes of lists", path)
}

func (v *validator) reach(key string, reach *gatewayconf.Reach) {
	if len(reach.Places) == 0 {
		v.fail(key, "limits nothing: list `places`, as in `places: [{as: url, at: [image_url]}]`")
	}
	v.each(key+".skip", reach.Skip, checkMemberPath)
	v.each(key+".json", reach.JSON, checkMemberPath)
	for i := range reach.Places {
		v.reachPlace(fmt.Sprintf("%s.places[%d]", key, i), &reach.Places[i])
	}
}

func (v *validator) reachPlace(key string, place *gatewayconf.Place) {
	switch kinds := gatewayconf.PlaceKinds(); {
	case !slices.Contains(kinds, place.As):
		v.fail(key, "needs `as`, with one of %s", strings.Join(kinds, ", "))
	case len(place.At) == 0 && (place.As != gatewayconf.AsUnnamed || len(place.Is)+len(place.IsNot) > 0):
		v.fail(key, "needs `at`, the paths of its values")
	case len(place.Sends) > 0 && place.As == gatewayconf.AsUnnamed:
		v.fail(key+".sends", "has no effect where no host is named: remove it")
	}
	v.notEmpty(key, map[string][]string{
		"in": place.In, "at": place.At, "is": place.Is, "methods": place.Methods, "paths": place.Paths, "sends": place.Sends,
	})
	v.each(key+".in", place.In, checkMemberPath)
	v.each(key+".at", place.At, checkMemberPath)
	v.each(key+".paths", place.Paths, checkPath)
	v.each(key+".methods", place.Methods, checkMethod)
	v.each(key+".sends", place.Sends, checkMethod)
	v.reachConditions(key+".if", place.If)
	v.reachConditions(key+".unless", place.Unless)
	v.reachConditions(key+".unless_any", place.UnlessAny)
	if len(place.Unless) > 0 && len(place.UnlessAny) > 0 {
		v.fail(key+".unless_any", "cannot be used together with `unless`: keep one")
	}
	v.oneLine(key+".option", place.Option)
	v.oneLine(key+".hint", place.Hint)
}

func (v *validator) reachConditions(key string, conditions map[string][]string) {
	v.notEmpty(key, conditions)
	for _, path := range slices.Sorted(maps.Keys(conditions)) {
		if checkMemberPath(path) != nil || strings.Contains(path, "*") {
			v.fail(key, "%q is not a path without stars, such as filters.allowed_domains", path)
		}
	}
}
