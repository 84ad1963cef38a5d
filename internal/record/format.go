package record

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"

	"github.com/postern-sandbox/postern/internal/pattern"
	"github.com/postern-sandbox/postern/internal/refusal"
	"github.com/postern-sandbox/postern/internal/termtext"
)

// Filter selects events. Each list that is not empty must have a match.
type Filter struct {
	Decisions, Kinds, Secrets []string
	// Hosts may hold * for any text.
	Hosts []string
}

// Selects passes the gateway's own messages only if f is empty.
func (f Filter) Selects(l Line) bool {
	among := func(wanted []string, values ...string) bool {
		return len(wanted) == 0 || slices.ContainsFunc(values, func(value string) bool { return value != "" && pattern.AnyGlob(wanted, value) })
	}
	return among(f.Decisions, l.Decision) && among(f.Kinds, l.Kind) && among(f.Hosts, append(l.ReachedHosts(), l.Host)...) &&
		among(f.Secrets, slices.Concat(l.Secrets, l.Masked)...)
}

// The terminal's colours.
const (
	red, green, yellow, cyan, faint = "31", "32", "33", "36", "2"
)

// Format returns the line for a person, with no line break.
func (l Line) Format(colour bool) string {
	paint := func(code, text string) string {
		text = termtext.Escape(text)
		if !colour || text == "" {
			return text
		}
		return "\x1b[" + code + "m" + text + "\x1b[0m"
	}
	columns := []string{paint(faint, l.Time.Local().Format("Jan 02 15:04:05"))}
	if !l.IsEvent() {
		code := cmp.Or(map[string]string{"WARN": yellow, "ERROR": red}[l.Level], faint)
		text := strings.Join(slices.DeleteFunc([]string{l.Msg, l.Name, l.Host, l.Error}, isEmpty), ": ")
		return strings.Join(append(columns, paint(code, fmt.Sprintf("%-5s %s", strings.ToLower(l.Level), text))), " ")
	}
	outcome, code := l.Decision, cmp.Or(map[string]string{"deny": red, "ask": yellow}[l.Decision], green)
	if l.Decision == "allow" && l.Code != "" {
		outcome, code = "fail", yellow
	}
	if l.Code == refusal.Unfinished {
		outcome = "sent"
	}
	target, status, size := l.Host, "", ""
	if l.Port != 0 && (l.Port != 443 || l.Kind == "tcp") {
		target = net.JoinHostPort(l.Host, strconv.Itoa(int(l.Port)))
	}
	if l.Status != 0 {
		status = strconv.Itoa(l.Status)
	}
	if total := l.BytesUp + l.BytesDown; total > 0 {
		size = units.HumanSizeWithPrecision(float64(total), 3)
	}
	columns = append(columns,
		paint(code, fmt.Sprintf("%-5s", outcome)), termtext.Escape(fmt.Sprintf("%-7s %-6s %-7s %3s", l.Peer, l.Kind, l.Method+l.QueryType, status)),
		paint(faint, fmt.Sprintf("%6s %7s", size, (time.Duration(l.Duration)*time.Millisecond).Round(roundingOf(l.Duration)))),
		termtext.Escape(target+l.Path), paint(cyan, labelled("sent", l.Secrets)), paint(yellow, labelled("masked", l.Masked)),
		paint(yellow, labelled("reaches", slices.Concat(l.Reaches, l.Unnamed))),
	)
	if l.Code != "" {
		columns = append(columns, paint(code, strings.TrimSuffix(string(l.Code)+": "+l.Reason, ": ")))
	}
	return strings.Join(slices.DeleteFunc(columns, isEmpty), " ")
}

func isEmpty(text string) bool { return text == "" }

func roundingOf(milliseconds int64) time.Duration {
	if milliseconds >= 10_000 {
		return time.Second
	}
	return time.Millisecond
}

func labelled(label string, names []string) string {
	if len(names) == 0 {
		return ""
	}
	return "[" + label + " " + strings.Join(names, ", ") + "]"
}
