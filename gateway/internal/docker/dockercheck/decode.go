package dockercheck

import (
	"bytes"
	"cmp"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// maxValues bounds the values in a body, as an empty object takes far more memory than text.
const maxValues = 50_000

var errUnknown = errors.New("the gateway does not know it, and so cannot judge it; leave it out")

// decoder fills a value as encoding/json does, and refuses what that would let
// pass in silence: a key given twice, and an unknown one that has a value.
type decoder struct {
	// lenient leaves unknown keys out, whatever their value.
	lenient bool
	values  int
}

func (d *decoder) decode(text []byte, into reflect.Value, path string) error {
	d.values++
	if d.values > maxValues {
		return malformed("the body", fmt.Errorf("it has more than %d values", maxValues))
	}
	switch kind, opens := into.Kind(), text[0]; {
	case isLeaf(into.Type()):
	case kind == reflect.Pointer && opens != 'n':
		into.Set(reflect.New(into.Type().Elem()))
		return d.decode(text, into.Elem(), path)
	case kind == reflect.Struct && opens == '{':
		return d.decodeStruct(text, into, path)
	case kind == reflect.Map && opens == '{':
		return d.decodeMap(text, into, path)
	case kind == reflect.Slice && opens == '[':
		into.Set(reflect.MakeSlice(into.Type(), 0, 0))
		return members(text, func(_ string, value []byte) error {
			into.Set(reflect.Append(into, reflect.Zero(into.Type().Elem())))
			return d.decode(value, into.Index(into.Len()-1), fmt.Sprintf("%s[%d]", path, into.Len()-1))
		})
	case into.Type() == reflect.TypeFor[[]string]() && opens == '"': // as engines before 29 take Cmd or CapAdd
		return d.decode(fmt.Appendf(nil, "[%s]", text), into, path)
	}
	if err := json.Unmarshal(text, into.Addr().Interface()); err != nil {
		return malformed(cmp.Or(path, "the body"), errors.New(refusal.Excerpt(err.Error())))
	}
	return nil
}

func (d *decoder) decodeStruct(text []byte, into reflect.Value, path string) error {
	fields, seen := reflect.VisibleFields(into.Type()), map[string]bool{}
	return members(text, func(key string, value []byte) error {
		for _, field := range fields {
			if name := jsonName(field); !field.Anonymous && strings.EqualFold(name, key) {
				if seen[name] {
					return malformed(join(path, name), errors.New("give it once"))
				}
				seen[name] = true
				return d.decode(value, into.FieldByIndex(field.Index), join(path, name))
			}
		}
		if d.lenient || emptyJSON.Match(value) {
			return nil
		}
		return refused(join(path, key), errUnknown)
	})
}

var emptyJSON = regexp.MustCompile(`^(null|false|0|""|\[\s*\]|\{\s*\})$`)

func (d *decoder) decodeMap(text []byte, into reflect.Value, path string) error {
	into.Set(reflect.MakeMap(into.Type()))
	return members(text, func(name string, text []byte) error {
		key, value, path := reflect.New(into.Type().Key()), reflect.New(into.Type().Elem()).Elem(), join(path, name)
		if parser, ok := key.Interface().(encoding.TextUnmarshaler); !ok {
			key.Elem().SetString(name)
		} else if err := parser.UnmarshalText([]byte(name)); err != nil {
			return malformed(path, errors.New(refusal.Excerpt(err.Error())))
		}
		if into.MapIndex(key.Elem()).IsValid() {
			return malformed(path, errors.New("give it once"))
		}
		err := d.decode(text, value, path)
		into.SetMapIndex(key.Elem(), value)
		return err
	})
}

// members visits each member of a well-formed object or array.
func members(text []byte, visit func(key string, value []byte) error) error {
	in := json.NewDecoder(bytes.NewReader(text))
	_, err := in.Token()
	for err == nil && in.More() {
		var key json.Token
		var value json.RawMessage
		if text[0] == '{' {
			key, err = in.Token()
		}
		if err = errors.Join(err, in.Decode(&value)); err != nil {
			return malformed("the body", err)
		}
		name, _ := key.(string)
		err = visit(name, value)
	}
	return err
}

// isLeaf reports whether a type is read whole, such as an address.
func isLeaf(t reflect.Type) bool {
	return t == reflect.TypeFor[ignored]() || reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func jsonName(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	return cmp.Or(name, field.Name)
}

func join(path, key string) string {
	return strings.TrimPrefix(path+"."+refusal.Excerpt(key), ".")
}
