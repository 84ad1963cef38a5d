package yamlfile

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

func basicParser(target any) func(string) error {
	switch into := target.(type) {
	case *string:
		return func(text string) error { *into = text; return nil }
	case *bool:
		return Expecting("true or false", into, parseBool)
	case *int:
		return Expecting("a whole number", into, strconv.Atoi)
	case *float64:
		return Expecting("a number such as 1.5", into, parseFloat)
	case *time.Duration:
		return Expecting("a time such as 30s or 2m", into, time.ParseDuration)
	}
	return nil
}

// Expecting returns a parser into into, whose error says what was expected.
func Expecting[T any](expected string, into *T, parse func(string) (T, error)) func(string) error {
	return func(text string) (err error) {
		if *into, err = parse(text); err != nil {
			return fmt.Errorf("got %q, expected %s", text, expected)
		}
		return nil
	}
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, strconv.ErrSyntax
}

func parseFloat(text string) (float64, error) {
	number, err := strconv.ParseFloat(text, 64)
	if math.IsNaN(number) {
		return 0, strconv.ErrSyntax
	}
	return number, err
}
