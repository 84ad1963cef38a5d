package reach

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/postern-sandbox/postern/internal/gatewayconf"
	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
)

const (
	maxDepth = 512
	// maxInStrings bounds how deep JSON is nested in strings. Each level is a copy of the last.
	maxInStrings = 4
	// sureDepth is what every server reads. Telegram stops at 100 levels, and acts on the members before.
	sureDepth = 64
	// maxName, maxValue and maxText bound what is kept of a member's name, of a URL or a
	// type, and of a text or a string that holds JSON.
	maxName, maxValue, maxText = 256, 16 << 10, 256 << 10
	// maxWaiting bounds the findings that wait for the end of their object. Further ones are
	// judged whatever their conditions.
	maxWaiting = 2 * maxText
)

// finding is a value at a place.
type finding struct {
	*selector
	// where is its path in the request.
	where, value string
	// isCut is set if value is only the start.
	isCut bool
}

func (f finding) size() int { return len(f.where) + len(f.value) + 128 }

// walker follows a document's structure as a reader reports it, and finds the values at a
// limit's places. It keeps nothing else of the document.
type walker struct {
	found func(finding) error
	// pay is told of memory that the walker or its reader is about to hold.
	pay func(size int) error
	// levels are the open lists and objects. The first is a list of documents.
	levels  []level
	waiting int
	// inStrings has the length of each string whose JSON is being read.
	inStrings []int
	// inQuery leaves out the places that are about the whole request.
	inQuery, sawBody bool
	// bodyFollows is set for the query of a request that has a body too.
	bodyFollows bool
	folded      []byte
}

type level struct {
	isList bool
	// inside is where an object's members start from, and next is where the next value stands.
	inside, next []state
	name         []byte
	index        int
	scopes       []*scope
	// size is what is paid for this level and those around it.
	size int
}

// state is how far one path has matched: a place's if node is set, and else a condition's.
type state struct {
	node  *node
	scope *scope
	test  *test
	step  int
}

// scope is an object in which a place has conditions.
type scope struct {
	kind    *scopeKind
	tests   []test
	waiting []finding
	// isDoubtful is set if the server may not act on the object's `unless` members.
	isDoubtful bool
}

// applies reports whether each `if` holds, and `unless` does not make the place harmless.
func (s *scope) applies() bool {
	var unless, held int
	for _, t := range s.tests {
		switch {
		case t.isIf && !t.met:
			return false
		case t.isIf:
		case t.met && !t.failed:
			unless, held = unless+1, held+1
		default:
			unless++
		}
	}
	return s.isDoubtful || held == 0 || held < unless && !s.kind.oneIsEnough
}

// weighQuery doubts an `unless` that the other of query and body could overrule:
// servers differ on which of the two wins.
func (w *walker) weighQuery(s *scope) {
	if w.inQuery && slices.ContainsFunc(s.tests, func(t test) bool { return !t.isIf && t.entered > 0 }) {
		s.kind.inQuery = true
	}
	s.isDoubtful = s.isDoubtful || w.inQuery && w.bodyFollows || !w.inQuery && s.kind.inQuery
}

// doubtOpenScopes is for a document that a server may stop reading before its end.
func (w *walker) doubtOpenScopes() {
	for _, l := range w.levels {
		for _, s := range l.scopes {
			s.isDoubtful = true
		}
	}
}

// test is a condition within one object. Any reading meets an `if`. An `unless` lets a request
// pass, so it fails on what a server might read otherwise, such as a repeated or respelled name.
type test struct {
	*condition
	// entered counts the names of the path that have been seen.
	entered     int
	met, failed bool
}

func newWalker(root *node, found func(finding) error, pay func(int) error) *walker {
	return &walker{found: found, pay: pay, levels: []level{{isList: true, next: with(nil, root, nil)}}}
}

func with(states []state, n *node, in *scope) []state {
	for ; n != nil; n = n.deep {
		if s := (state{node: n, scope: in}); !slices.Contains(states, s) {
			states = append(states, s)
		}
	}
	return states
}

func (w *walker) top() *level { return &w.levels[len(w.levels)-1] }

// hold pays for all that the walker holds, and for size bytes of its reader's.
func (w *walker) hold(size int) error {
	for _, length := range w.inStrings {
		size += length
	}
	return w.pay(size + w.waiting + w.top().size)
}

// open starts a list or an object. A list's entries stand where the list does.
func (w *walker) open(isList bool) error {
	if len(w.levels) > maxDepth {
		return fmt.Errorf("it is nested more than %d levels deep", maxDepth)
	}
	if len(w.levels) == sureDepth {
		w.doubtOpenScopes()
	}
	const levelSize, stateSize = 256, 32
	outer := w.top().next
	size := w.top().size + levelSize + stateSize*len(outer)
	w.levels = slices.Grow(w.levels, 1)[:len(w.levels)+1] // with the memory of an earlier level
	l := w.top()
	*l = level{isList: isList, inside: l.inside[:0], next: l.next[:0], name: l.name[:0], size: size}
	if err := w.hold(0); err != nil {
		return err
	}
	if isList {
		for _, s := range outer {
			// A server that expects a switch does not read [true] as true.
			if t := s.test; t != nil && !slices.Contains(t.values, "*") {
				t.failed = true
			}
		}
		l.next = append(l.next, outer...)
		return nil
	}
	l.inside = append(l.inside, outer...)
	for _, s := range outer {
		if s.node != nil {
			l.openScopes(s.node.scopes)
		}
	}
	w.sawBody = w.sawBody || !w.inQuery
	return w.visit(l.inside, len(w.levels)-1, nil, false)
}

func (l *level) openScopes(kinds []*scopeKind) {
	for _, kind := range kinds {
		in := &scope{kind: kind, tests: make([]test, len(kind.conditions))}
		for i := range in.tests {
			in.tests[i].condition = &kind.conditions[i]
			l.inside = append(l.inside, state{test: &in.tests[i]})
		}
		l.inside, l.scopes = with(l.inside, kind.root, in), append(l.scopes, in)
	}
}

// close ends the innermost list or object.
func (w *walker) close() error {
	scopes := w.top().scopes
	w.levels = w.levels[:len(w.levels)-1]
	w.top().index++
	for _, in := range scopes {
		w.weighQuery(in)
		applies := in.applies()
		for _, f := range in.waiting {
			w.waiting -= f.size()
			if !applies {
				continue
			}
			if err := w.found(f); err != nil {
				return err
			}
		}
	}
	return nil
}

// member starts a member of the innermost object. isPlain says that every server reads it so.
func (w *walker) member(name []byte, isPlain bool) {
	l := w.top()
	l.next = l.next[:0]
	if len(l.inside) == 0 {
		return
	}
	l.name, w.folded = append(l.name[:0], name...), fold(w.folded[:0], name)
	for _, s := range l.inside {
		switch t := s.test; {
		case s.node != nil:
			l.next = with(with(l.next, s.node.named[string(w.folded)], s.scope), s.node.any, s.scope)
			if s.node.isDeep {
				l.next = with(l.next, s.node, s.scope)
			}
		case t.isIf && !isPlain: // the rest of the object is in other fields of the form
			t.met = true
		case s.step == len(t.path):
			l.next = append(l.next, s)
		case string(w.folded) == t.folded[s.step]:
			t.failed = t.failed || !isPlain || string(name) != t.path[s.step] || t.entered > s.step
			t.entered = s.step + 1
			l.next = append(l.next, state{test: t, step: s.step + 1})
		}
	}
	if slices.ContainsFunc(l.next, func(s state) bool { return s.node != nil && s.node.skip }) {
		l.next = l.next[:0]
	}
}

// wants returns how many bytes of the next value are of use.
func (w *walker) wants() (size int) {
	for _, s := range w.top().next {
		if s.node == nil || len(s.node.values) > 0 {
			size = max(size, maxValue)
		}
		if s.node != nil && (s.node.holdsJSON || slices.ContainsFunc(s.node.values, func(v *selector) bool { return v.As == gatewayconf.AsText })) {
			return maxText
		}
	}
	return size
}

// value takes a string, a number or a boolean. An empty one stands for null too.
func (w *walker) value(text []byte, isCut bool) error {
	states := w.top().next
	if len(text) > 0 || isCut {
		if err := w.visit(states, len(w.levels), text, isCut); err != nil {
			return err
		}
	}
	if len(text) > 0 && slices.ContainsFunc(states, func(s state) bool { return s.node != nil && s.node.holdsJSON }) {
		return w.readJSON(text, isCut)
	}
	for _, s := range states {
		if t := s.test; t != nil && t.isIf {
			t.met = t.met || s.step == len(t.path) && pattern.AnyGlob(t.values, string(fold(nil, text)))
		} else if t != nil {
			t.met = true
			t.failed = t.failed || s.step < len(t.path) || len(text) == 0 || isCut || !pattern.AnyGlob(t.values, string(text))
		}
	}
	w.top().index++
	return nil
}

func (w *walker) readJSON(text []byte, isCut bool) error {
	if isCut {
		return fmt.Errorf("%s is longer than %d KiB", w.where(len(w.levels)), maxText>>10)
	}
	if len(w.inStrings) == maxInStrings {
		return fmt.Errorf("%s has JSON in strings more than %d levels deep", w.where(len(w.levels)), maxInStrings)
	}
	w.inStrings = append(w.inStrings, len(text))
	defer func() { w.inStrings = w.inStrings[:len(w.inStrings)-1] }()
	if err := w.hold(0); err != nil {
		return err
	}
	inner := newJSONReader(w)
	inner.takesAnyValue = true
	_, err := inner.Write(append(slices.Clip(text), ' '))
	if err == nil {
		err = inner.Close()
	}
	if errors.Is(err, errNotJSON) {
		return fmt.Errorf("%s is not standard JSON", w.where(inner.base))
	}
	return err
}

// visit reports the value that follows depth levels to each place that selects it. text is
// nil for an object.
func (w *walker) visit(states []state, depth int, text []byte, isCut bool) error {
	for _, s := range states {
		if s.node == nil {
			continue
		}
		for _, v := range s.node.values {
			tested := text
			if v.byName {
				tested = w.lastName(depth)
			}
			isRequest := len(v.In)+len(v.At) == 0
			takesObject := v.As == gatewayconf.AsUnnamed && (v.byName || !v.tests())
			if text == nil && !takesObject || isRequest && w.inQuery || !v.selects(tested) {
				continue
			}
			if err := w.report(s.scope, finding{v, w.where(depth), string(text), isCut}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *walker) report(in *scope, f finding) error {
	if in == nil || w.waiting+f.size() > maxWaiting {
		return w.found(f)
	}
	w.waiting += f.size()
	in.waiting = append(in.waiting, f)
	return w.hold(0)
}

func (w *walker) lastName(depth int) []byte {
	for _, l := range slices.Backward(w.levels[:depth]) {
		if !l.isList {
			return l.name
		}
	}
	return nil
}

func (w *walker) where(depth int) string {
	var path strings.Builder
	for _, l := range w.levels[1:depth] {
		if l.isList {
			path.WriteString("[" + strconv.Itoa(l.index) + "]")
		} else {
			path.WriteString("." + string(l.name))
		}
	}
	return refusal.Excerpt(strings.TrimPrefix(path.String(), "."))
}

// finish applies the places about the whole request to one that had no object in its body.
func (w *walker) finish() error {
	if w.sawBody {
		return nil
	}
	if err := w.open(false); err != nil {
		return err
	}
	return w.close()
}
