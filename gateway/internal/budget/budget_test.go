package budget

import (
	"errors"
	"strings"
	"testing"
)

func TestBuffersShareTheBudget(t *testing.T) {
	budget, body := New(100<<10), strings.Repeat("x", 60<<10)
	first, second := budget.NewBuffer(), budget.NewBuffer()
	if whole, err := first.Fill(strings.NewReader(body), len(body)); !whole || err != nil || string(first.Bytes) != body {
		t.Fatalf("got %v, %v", whole, err)
	}
	source := strings.NewReader(body)
	if _, err := second.Fill(source, len(body)); !errors.Is(err, ErrSpent) {
		t.Fatalf("past the budget: %v", err)
	}
	first.Release()
	if whole, err := second.Fill(source, len(body)-1); whole || err != nil || string(second.Bytes) != body {
		t.Errorf("past the limit, after a release: %v, %v", whole, err)
	}
}
