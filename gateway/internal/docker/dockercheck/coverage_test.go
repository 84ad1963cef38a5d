package dockercheck

import (
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

// TestEveryFieldHasAVerdict fails when a new version of the library adds a field.
func TestEveryFieldHasACheck(t *testing.T) {
	seen := map[reflect.Type]bool{}
	var visit func(reflect.Type)
	visit = func(typ reflect.Type) {
		switch kind := typ.Kind(); {
		case isLeaf(typ) || seen[typ]:
		case kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Map:
			visit(typ.Elem())
		case kind == reflect.Struct:
			seen[typ] = true
			var names []string
			for field := range typ.Fields() {
				v, known := fieldChecks[typ][jsonName(field)]
				names = append(names, jsonName(field))
				if !known && !field.Anonymous {
					t.Errorf("%s.%s has no check", typ, field.Name)
				} else if !v.emptied {
					visit(field.Type)
				}
			}
			for name := range fieldChecks[typ] {
				if !slices.Contains(names, name) {
					t.Errorf("%s has no field %s", typ, name)
				}
			}
		}
	}
	for _, r := range routes {
		if r.body != nil {
			visit(r.body.shape())
		}
	}
	for typ := range fieldChecks {
		if !seen[typ] {
			t.Errorf("no body holds a %s", typ)
		}
	}
}

// TestEveryCallHasAVerdict does the same for the library's endpoints and their parameters.
func TestEveryCallHasACheck(t *testing.T) {
	dir, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/moby/moby/api").Output()
	if err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(dir)), "swagger.yaml"))
	var api struct {
		Info  struct{ Version string }
		Paths map[string]map[string]struct{ Parameters []struct{ Name, In string } }
	}
	if err != nil || yaml.Unmarshal(text, &api) != nil || len(api.Paths) == 0 {
		t.Fatal("cannot read the API's description: ", err)
	}
	if want := "1." + strconv.Itoa(NewestMinor); api.Info.Version != want {
		t.Errorf("the library describes %s, and the gateway serves up to %s", api.Info.Version, want)
	}
	denied := regexp.MustCompile(`^\w+ /(plugins|swarm|services|nodes|tasks|secrets|configs)|/attach/ws$|^PUT /volumes/`)
	for path, methods := range api.Paths {
		for method, operation := range methods {
			j := &judge{Call: &Call{Method: strings.ToUpper(method), Path: regexp.MustCompile(`\{\w+\}`).ReplaceAllString(path, "x")}}
			r, err := j.findRoute()
			if (err != nil) != denied.MatchString(j.Method+" "+path) {
				t.Errorf("%s %s: %v", method, path, err)
			}
			for _, p := range operation.Parameters {
				if r != nil && p.In == "query" && r.checks[p.Name] == nil && !slices.Contains(strings.Fields(strings.ReplaceAll(r.query, "*", "")), p.Name) {
					t.Errorf("%s %s has no check on %s", method, path, p.Name)
				}
			}
		}
	}
}

func TestAFieldWithNoCheckMustBeEmpty(t *testing.T) {
	type future struct{ Power bool }
	if _, err := (bodyOf[future]{}).rebuild(&judge{}, []byte(`{"Power":true}`)); err == nil {
		t.Error("it passed")
	}
}
