package config

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/postern-sandbox/postern/internal/contract"
)

// maxVariable bounds the text of the steps, and that of the files and git
// settings. Each group travels in one variable, which Linux limits to 128 KiB.
const maxVariable = 64 << 10

var gitKey = regexp.MustCompile(`^[A-Za-z0-9-]+(\.[^\x00-\x1f]+)?\.[A-Za-z][A-Za-z0-9-]*$`)

func (v *validator) steps(key string, steps []contract.Step) {
	for i, step := range steps {
		key := fmt.Sprintf("%s[%d]", key, i)
		if v.has(key+".run") == v.has(key+".script") {
			v.fail(key, "a step needs either `run: [PROGRAM, ARG]` or `script: TEXT`")
		} else if v.has(key+".run") && (len(step.Run) == 0 || step.Run[0] == "") {
			v.fail(key+".run", "must start with a program, as in [npm, install, -g, typescript]")
		}
		for name := range step.Env {
			if err := checkVariable(name); err != nil {
				v.fail(key+".env."+name, "%v", err)
			}
		}
	}
	v.bounded(key, steps)
}

func (v *validator) files(files map[string]contract.File) {
	names := slices.Sorted(maps.Keys(files))
	for _, name := range names {
		key := "agent.files." + name
		if !filepath.IsLocal(name) || name != path.Clean(name) || name == "." || name[0] == '~' || strings.ContainsFunc(name, unicode.IsControl) {
			v.fail(key, "expected a path from the home folder, such as .config/tool/settings.json")
			continue
		}
		for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
			if _, isFile := files[dir]; isFile {
				v.fail(key, "is inside %s, which is a file (%s): rename one", dir, v.Place("agent.files."+dir))
			}
		}
	}
}

func (v *validator) gitSettings(settings []contract.GitSetting) {
	for i, setting := range settings {
		if !gitKey.MatchString(setting.Key) {
			v.fail(fmt.Sprintf("agent.git[%d].key", i), "got %q, expected a key of git's configuration, such as pull.rebase", setting.Key)
		}
	}
}

func (v *validator) bounded(key string, value any) {
	if text, _ := json.Marshal(value); len(text) > maxVariable { // these types always encode
		v.fail(key, "is %d KiB in all, and the limit is %d: put large files in an image, or mount them", len(text)>>10, maxVariable>>10)
	}
}

// volumes checks names and targets, and cleans the targets.
func (v *validator) volumes(key string, volumes map[string]string) {
	for name, target := range volumes {
		if !sandboxName.MatchString(name) || len(name) > 40 {
			v.fail(key+"."+name, "expected a name of at most 40 lower-case letters and digits, with single - or _ between them")
		}
		volumes[name] = path.Clean(target)
		if !path.IsAbs(target) || strings.Contains(target, ":") {
			v.fail(key+"."+name, "got %q, expected the absolute path to mount the volume at", target)
		}
	}
}
