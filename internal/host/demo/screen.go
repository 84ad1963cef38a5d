package demo

import (
	"fmt"
	"strings"
	"unicode"
)

const (
	screenWidth = 100
	// margin is the width of the indent and the witness, before a line's text.
	margin = 14
)

// ANSI styles.
const (
	bold   = "1"
	faint  = "2"
	red    = "1;31"
	green  = "1;32"
	yellow = "1;33"
	violet = "1;35"
	cyan   = "36"
)

// page is the screen as it is being written.
type page struct {
	strings.Builder
	color bool
	// marks colours the key and the placeholder, so that the eye can follow them.
	marks *strings.Replacer
}

// screen lays out the judged evidence.
func screen(e *evidence, steps []step, color bool) string {
	p := &page{color: color}
	p.marks = strings.NewReplacer(e.key, p.paint(violet, e.key), e.placeholder(), p.paint(cyan, e.placeholder()))

	title := p.paint(bold, "Postern demo:")
	if e.noEngine == nil {
		fmt.Fprintf(p, "\n%s an agent in a container, its gateway, and a stand-in server as the whole internet.\n", title)
	} else {
		fmt.Fprintf(p, "\n%s without containers, because %v.\n", title, engineFault(e.noEngine))
		fmt.Fprintln(p, "The gateway is `postern proxy`, an HTTP client plays the agent, and the server is a stand-in.")
	}
	fmt.Fprintf(p, "The real key, made for this run and bound to %s, is %s\n", apiHost, p.marks.Replace(e.key))

	var passed, failed int
	for i, s := range steps {
		mark := p.paint(green, "✓")
		switch {
		case s.skipped:
			mark = p.paint(yellow, "-")
		case len(s.faults) > 0:
			mark = p.paint(red, "✗")
			failed++
		default:
			passed++
		}
		fmt.Fprintf(p, "\n%s %s\n", mark, p.paint(bold, fmt.Sprintf("%d. %s", i+1, s.claim)))
		for _, l := range s.lines {
			p.line(faint, l)
		}
		for _, fault := range s.faults {
			p.line(red, line{"FAILED", fault})
		}
	}
	if failed > 0 {
		fmt.Fprintf(p, "\n%s\n", p.paint(red, fmt.Sprintf("%d of %d steps failed.", failed, passed+failed)))
	} else {
		fmt.Fprintf(p, "\n%s For a sandbox of your own: postern init, then postern run.\n",
			p.paint(green, fmt.Sprintf("%d of %d steps passed.", passed, len(steps))))
	}
	return p.String()
}

func (p *page) paint(style, text string) string {
	if !p.color || text == "" {
		return text
	}
	return "\x1b[" + style + "m" + text + "\x1b[0m"
}

func (p *page) line(style string, l line) {
	for _, row := range wrap(l.text, screenWidth-margin) {
		fmt.Fprintf(p, "     %s%*s%s\n", p.paint(style, l.witness), margin-5-len(l.witness), "", p.marks.Replace(row))
		l.witness = ""
	}
}

// wrap breaks text into rows of at most width characters, at spaces where it can.
// What a terminal would not simply print becomes a space.
func wrap(text string, width int) []string {
	rest := []rune(strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)))
	var rows []string
	for len(rest) > width {
		end := width
		for end > 0 && rest[end] != ' ' {
			end--
		}
		next := end + 1
		if end == 0 {
			end, next = width, width
		}
		rows, rest = append(rows, string(rest[:end])), rest[next:]
	}
	return append(rows, string(rest))
}
