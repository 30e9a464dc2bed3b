package report

// This file finds the calls whose outcome is unknown, and that no operator has settled.

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/decision"
	"oncegate/internal/result"
)

// mostUnknown bounds the memory. It is several times the calls that a sidecar can have running when it dies.
const mostUnknown = 100_000

// unknownCall is what the lines say of one key. They may come in any order.
type unknownCall struct {
	policy, tokenID    string
	route, client      string
	sentAt             time.Time
	retries            int
	unknownAt, knownAt time.Time // the latest line that says each
}

type unknownCalls struct {
	byTokenID map[string]*unknownCall
	leftOut   int
}

func isUnknown(line audit.Line) bool {
	return line.Action == "" && (is(line.Result, result.OutcomeUnknown) || line.Detail == decision.WhyUnknown)
}

func (u *unknownCalls) add(line audit.Line) {
	isSettling := isDone(line, audit.Restore, audit.Revoke)
	call := u.byTokenID[line.TokenID]
	switch {
	case call != nil:
	case line.TokenID == "" || !isUnknown(line) && !isSettling:
		return
	case len(u.byTokenID) >= mostUnknown:
		u.leftOut++
		return
	default:
		call = &unknownCall{tokenID: line.TokenID}
		u.byTokenID[line.TokenID] = call
	}

	switch {
	case isUnknown(line):
		call.addUnknown(line)
	case isSettling, is(line.Result, result.Repeated): // A sidecar that was only cut off has recorded the answer late.
		call.knownAt = later(call.knownAt, line.Time)
	}
}

func (c *unknownCall) addUnknown(line audit.Line) {
	c.policy, c.route, c.client = line.Policy, line.Route, line.Client
	c.unknownAt = later(c.unknownAt, line.Time)
	c.sentAt = later(c.sentAt, cmp.Or(line.FirstUse, line.Time))
	if !isUse(line) {
		c.retries++
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func (u *unknownCalls) print(out io.Writer) {
	isSettled := func(c *unknownCall) bool { return !c.unknownAt.After(c.knownAt) }
	open := slices.DeleteFunc(slices.Collect(maps.Values(u.byTokenID)), isSettled)
	if len(open) == 0 {
		return
	}
	slices.SortFunc(open, func(a, b *unknownCall) int {
		return cmp.Or(a.sentAt.Compare(b.sentAt), cmp.Compare(a.tokenID, b.tokenID))
	})

	fmt.Fprintln(out, "\nCalls whose outcome is unknown")
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SENT\tPOLICY\tROUTE\tCLIENT\tRETRIES\tTOKEN ID")
	for _, c := range open {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%d\t%s\n",
			when(c.sentAt), plain(c.policy), plain(c.route), plain(c.client), c.retries, plain(c.tokenID))
	}
	_ = table.Flush() // It fails only if no one reads the output.
	if u.leftOut > 0 {
		fmt.Fprintf(out, "Left out %s. Use --since or --policy to see the rest.\n", counted(u.leftOut, "line"))
	}
	fmt.Fprintln(out, "Look each one up in the application. Then run one of these, with the server's --config:")
	fmt.Fprintln(out, "  oncegate restore TOKEN_ID   if it had no effect, so that a retry runs")
	fmt.Fprintln(out, "  oncegate revoke TOKEN_ID    if it took effect, so that no retry ever does")
}
