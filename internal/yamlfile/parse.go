package yamlfile

import (
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/postern-sandbox/postern/internal/textfile"
)

// Parse returns the root of the file's one document.
func Parse(raw []byte, file string) (*yaml.Node, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, &Error{File: file, Message: err.Error()}
	}
	root := &yaml.Node{Kind: yaml.MappingNode}
	documents := yaml.NewDecoder(strings.NewReader(text))
	for seen := false; ; {
		var document yaml.Node
		err := documents.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(err, text, file)
		case len(document.Content) == 0 || IsNull(document.Content[0]):
		case seen:
			return nil, &Error{File: file, Line: document.Line, Message: "a second document starts here: remove the `---` line"}
		default:
			root, seen = document.Content[0], true
		}
	}
}

// IsNull reports whether node is empty, ~ or null.
func IsNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null" }

var yamlProblem = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)

// The parser often reports a line near the mistake, such as the start of its block, so
// common mistakes are searched for in the text, from the line before that one.
var mistakes = []struct {
	sign *regexp.Regexp
	fix  string
}{
	{regexp.MustCompile(`^ *\t\s*[^\s#]`), "indent with spaces, not tabs"},
	{regexp.MustCompile("^```"), "remove the ``` lines that came with the copied text"},
	{regexp.MustCompile(`^[^#]*\x{a0}`), "replace the no-break space with an ordinary one"},
	{regexp.MustCompile(`^[^#"']*[\[,:-]\s*\*[.*]`), `put a value that starts with * in quotes, as in "*.example.com"`},
	{regexp.MustCompile(`^[^#"']*\[[^#"']*[/$.]\{`), "put a value that holds { } in quotes; in a rule, write * for a part that varies"},
	{regexp.MustCompile(`[\x00-\x08\x0b\x0c\x0e-\x1f]`), "remove the control character, and save the file as UTF-8"},
}

func syntaxError(err error, text, file string) error {
	fault := &Error{File: file, Message: err.Error()}
	if parts := yamlProblem.FindStringSubmatch(err.Error()); parts != nil {
		fault.Line, _ = strconv.Atoi(parts[1])
		fault.Line = max(fault.Line, 1)
		fault.Message = "not valid YAML: " + parts[2]
	}
	for i, line := range strings.Split(text, "\n") {
		for _, mistake := range mistakes {
			if i+2 >= fault.Line && mistake.sign.MatchString(line) {
				fault.Line, fault.Message = i+1, fault.Message+"; "+mistake.fix
				return fault
			}
		}
	}
	fault.Message += "; check the indentation, quotes and brackets from this line on"
	return fault
}
