package dockercheck

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/postern-sandbox/postern/internal/refusal"
)

// fieldCheck judges a field, and may change it. Its error says why not, and what to do instead.
type fieldCheck struct {
	apply func(*judge, reflect.Value) error
	// emptied is set if nothing within the field can reach the daemon.
	emptied bool
}

// fields holds the checks on a struct, by JSON name. A field with none must be empty.
type fields map[string]fieldCheck

// fieldChecks holds the checks of every struct in a body.
var fieldChecks = map[reflect.Type]fields{}

// describe gives T's checks.
func describe[T any](groups ...fields) {
	all := fields{}
	for _, group := range groups {
		maps.Copy(all, group)
	}
	fieldChecks[reflect.TypeFor[T]()] = all
}

func each(names string, v fieldCheck) fields {
	group := fields{}
	for name := range strings.FieldsSeq(names) {
		group[name] = v
	}
	return group
}

// allow lets any value pass. A struct within it still needs checks of its own.
func allow(names string) fields {
	return each(names, fieldCheck{apply: func(*judge, reflect.Value) error { return nil }})
}

// drop is for what clients send and the daemon must not, or does not, use.
func drop(names string) fields {
	return each(names, fieldCheck{emptied: true, apply: func(_ *judge, value reflect.Value) error {
		value.SetZero()
		return nil
	}})
}

// refuse lets only an empty value pass, which stock clients send for most fields.
func refuse(names, advice string) fields { return each(names, refusedField(errors.New(advice))) }

func refusedField(why error) fieldCheck {
	return fieldCheck{emptied: true, apply: func(_ *judge, value reflect.Value) error {
		if !isEmpty(value) {
			return why
		}
		value.SetZero()
		return nil
	}}
}

func isEmpty(value reflect.Value) bool {
	switch value.Kind() {
	case reflect.Slice, reflect.Map:
		return value.Len() == 0
	case reflect.Pointer:
		return value.IsNil() || isEmpty(value.Elem())
	}
	return value.IsZero()
}

func check[T any](names string, judgeValue func(*judge, *T) error) fields {
	return each(names, fieldCheck{apply: func(j *judge, value reflect.Value) error {
		return judgeValue(j, value.Addr().Interface().(*T))
	}})
}

// checkEach judges the items of a list.
func checkEach[T any](names string, judgeItem func(*judge, *T) error) fields {
	return check(names, func(j *judge, items *[]T) error {
		for i := range *items {
			if err := judgeItem(j, &(*items)[i]); err != nil {
				return err
			}
		}
		return nil
	})
}

// choose lets a string be empty or one of allowed.
func choose(names, advice string, allowed ...string) fields {
	return each(names, fieldCheck{apply: func(_ *judge, value reflect.Value) error { return oneOf(value.String(), advice, allowed...) }})
}

// chooseKeys lets a map have only those keys.
func chooseKeys(names, advice string, allowed ...string) fields {
	return check(names, func(_ *judge, options *map[string]string) error {
		for _, key := range slices.Sorted(maps.Keys(*options)) {
			if !slices.Contains(allowed, key) {
				return about(key, advice+"; use only "+strings.Join(allowed, ", "))
			}
		}
		return nil
	})
}

func oneOf(value, advice string, allowed ...string) error {
	if value == "" || slices.Contains(allowed, value) {
		return nil
	}
	return about(value, advice)
}

func about(value, advice string) error { return fmt.Errorf("%q: %s", refusal.Excerpt(value), advice) }

// walk applies the checks to all within value.
func (j *judge) walk(value reflect.Value, path string) (err error) {
	switch kind := value.Kind(); {
	case isLeaf(value.Type()):
	case kind == reflect.Pointer && !value.IsNil():
		return j.walk(value.Elem(), path)
	case kind == reflect.Slice:
		for i := 0; i < value.Len() && err == nil; i++ {
			err = j.walk(value.Index(i), fmt.Sprintf("%s[%d]", path, i))
		}
	case kind == reflect.Map:
		for entry := value.MapRange(); err == nil && entry.Next(); {
			err = j.walk(entry.Value(), join(path, fmt.Sprint(entry.Key())))
		}
	case kind == reflect.Struct:
		for i := 0; i < value.NumField() && err == nil; i++ {
			err = j.walkField(value, i, path)
		}
	}
	return err
}

func (j *judge) walkField(parent reflect.Value, i int, path string) error {
	if field := parent.Type().Field(i); !field.Anonymous {
		v, known := fieldChecks[parent.Type()][jsonName(field)]
		path = join(path, jsonName(field))
		if !known {
			v = refusedField(errUnknown)
		}
		if err := v.apply(j, parent.Field(i)); err != nil {
			return refused(path, err)
		}
	}
	return j.walk(parent.Field(i), path)
}

// body is the JSON body of a route.
type body interface {
	rebuild(j *judge, text []byte) ([]byte, error)
	shape() reflect.Type
}

type bodyOf[T any] struct {
	lenient bool
	// finish runs after the checks.
	finish func(*judge, *T) error
}

func (bodyOf[T]) shape() reflect.Type { return reflect.TypeFor[T]() }

func (b bodyOf[T]) rebuild(j *judge, text []byte) ([]byte, error) {
	text = bytes.TrimSpace(text)
	if len(text) == 0 {
		text = []byte("null")
	}
	if !json.Valid(text) {
		return nil, malformed("the body", errors.New("send exactly one JSON object"))
	}
	var request T
	value := reflect.ValueOf(&request).Elem()
	err := (&decoder{lenient: b.lenient}).decode(text, value, "")
	if err == nil {
		err = j.walk(value, "")
	}
	if err == nil && b.finish != nil {
		err = b.finish(j, &request)
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(request)
}
