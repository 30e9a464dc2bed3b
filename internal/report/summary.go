package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/result"
)

// mostGroups bounds the memory that files which oncegate did not write can take.
const mostGroups = 10000

// kind is what the requests of one group have in common.
type kind struct {
	policy, result, route, detail string
	enforced                      bool
}

// group sums up some requests.
type group struct {
	requests int
	// answered are those that a trial let through to an application whose status is known. accepted got no error.
	answered, accepted int
	youngest, oldest   time.Duration // of their tokens; oldest is 0 if no age is known
	last               time.Time
}

func (g *group) add(other group) {
	if other.oldest > 0 && (g.oldest == 0 || other.youngest < g.youngest) {
		g.youngest = other.youngest
	}
	g.oldest = max(g.oldest, other.oldest)
	g.requests += other.requests
	g.answered += other.answered
	g.accepted += other.accepted
	g.last = later(g.last, other.last)
}

func groupOf(line audit.Line) group {
	g := group{requests: 1, last: line.Time}
	if !line.Enforced && line.Status != 0 {
		g.answered = 1
	}
	if g.answered == 1 && line.Status < http.StatusBadRequest {
		g.accepted = 1
	}
	if !line.IssuedAt.IsZero() {
		g.youngest = line.Time.Sub(line.IssuedAt)
		g.oldest = g.youngest
	}
	return g
}

type summary struct {
	groups      map[kind]*group
	replays     replays
	unknown     unknownCalls
	actions     map[string]int
	requests    int
	leftOut     int
	first, last time.Time
}

// Summarise prints the passes and the refusals of each policy, or of the one that is named, and what to change.
// The configured policies are those that should have requests, and are nil if they are not known.
func (logs *Logs) Summarise(out io.Writer, policy string, configured []string) {
	s := &summary{groups: map[kind]*group{}, actions: map[string]int{}}
	s.unknown.byTokenID = map[string]*unknownCall{}
	for line := range logs.lines() {
		if policy == "" || line.Policy == policy {
			s.add(line)
		}
	}

	if s.requests == 0 {
		fmt.Fprintln(out, "The files have no guarded request.")
	} else {
		fmt.Fprintf(out, "%s from %s to %s.\n", counted(s.requests, "guarded request"), when(s.first), when(s.last))
	}
	if s.actions[audit.Restore]+s.actions[audit.Revoke] > 0 {
		fmt.Fprintf(out, "Operators made %s and %s.\n",
			counted(s.actions[audit.Restore], "restore"), counted(s.actions[audit.Revoke], "revocation"))
	}
	logs.printFaults(out)
	if s.leftOut > 0 {
		fmt.Fprintf(out, "Left out %s, since there are too many policies and routes.\n", counted(s.leftOut, "line"))
	}
	policies := s.byPolicy()
	if s.requests > 0 {
		printTable(out, policies)
		printFindings(out, append(adviseOn(policies), s.replays.findings()...))
	}
	if configured != nil {
		printUnreached(out, configured, policies)
	} else if policy == "" {
		fmt.Fprintln(out, "\nA policy with a wrong path may have no line here. Add the server's --config to see it.")
	}
	s.unknown.print(out)
}

func (s *summary) add(line audit.Line) {
	s.unknown.add(line)
	if line.Action != "" {
		if isDone(line, audit.Restore, audit.Revoke) {
			s.actions[line.Action]++
		}
		s.replays.add(line)
		return
	}
	if s.requests == 0 || line.Time.Before(s.first) {
		s.first = line.Time
	}
	s.last = later(s.last, line.Time)
	s.requests++

	k := kind{line.Policy, line.Result, line.Route, line.Detail, line.Enforced}
	if s.groups[k] == nil && len(s.groups) >= mostGroups {
		s.leftOut++
		return
	}
	if s.groups[k] == nil {
		s.groups[k] = &group{}
	}
	s.groups[k].add(groupOf(line))
	s.replays.add(line)
}

// policyGroups are all the groups of one policy.
type policyGroups struct {
	name   string
	groups map[kind]*group
}

func (s *summary) byPolicy() (policies []policyGroups) {
	byName := map[string]map[kind]*group{}
	for k, g := range s.groups {
		if byName[k.policy] == nil {
			byName[k.policy] = map[kind]*group{}
		}
		byName[k.policy][k] = g
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		policies = append(policies, policyGroups{name, byName[name]})
	}
	return policies
}

func (p policyGroups) sum(counts func(kind) bool) (all group) {
	for k, g := range p.groups {
		if counts(k) {
			all.add(*g)
		}
	}
	return all
}

func (p policyGroups) count(counts func(kind) bool) (requests int) { return p.sum(counts).requests }

func anyKind(kind) bool { return true }

func passed(k kind) bool { return is(k.result, result.OK, result.Unspent, result.Repeated) }

// isRefusal leaves out the page with the button, which turns nobody away.
func isRefusal(name string) bool { return !passed(kind{result: name}) && !is(name, result.Confirm) }

func is(name string, results ...result.Result) bool {
	return slices.ContainsFunc(results, func(r result.Result) bool { return r.String() == name })
}

func printTable(out io.Writer, policies []policyGroups) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nPOLICY\tREQUESTS\tPASSED\tREFUSED\tWOULD REFUSE\tRESULTS")
	for _, p := range policies {
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%s\n",
			plain(p.name),
			p.count(anyKind),
			p.count(passed),
			p.count(func(k kind) bool { return isRefusal(k.result) && k.enforced }),
			p.count(func(k kind) bool { return isRefusal(k.result) && !k.enforced }),
			p.results(),
		)
	}
	_ = table.Flush() // It fails only if no one reads the output.
}

// results lists the commonest first.
func (p policyGroups) results() string {
	counts := map[string]int{}
	for k, g := range p.groups {
		counts[k.result] += g.requests
	}
	names := slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(counts[b]-counts[a], strings.Compare(a, b))
	})
	for i, name := range names {
		names[i] = fmt.Sprint(plain(name), " ", counts[name])
	}
	return strings.Join(names, ", ")
}
