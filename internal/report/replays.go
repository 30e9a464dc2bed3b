package report

// This file compares a replay with the use that came before it, to tell a scanner from a double click or a thief.

import (
	"fmt"
	"hash/maphash"
	"net/http"
	"strings"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/result"
)

const (
	// moments is about as long as a scanner takes to fetch a link, or as a person takes to click again.
	moments = 15 * time.Second
	// generation is how many links are remembered at the least. Twice as many are at the most.
	generation = 40000
)

// visit is as much of a line as the comparison needs.
type visit struct {
	time, issuedAt            time.Time
	client, userAgent, method string
	status                    int
	enforced                  bool
}

func visitOf(line audit.Line) *visit {
	return &visit{line.Time, line.IssuedAt, line.Client, line.UserAgent, line.Method, line.Status, line.Enforced}
}

// isUse reports a line that spent its token.
func isUse(line audit.Line) bool {
	return line.Action == "" && is(line.Result, result.OK) && line.Route != audit.RoutePeek
}

func isReplay(line audit.Line) bool { return line.Action == "" && is(line.Result, result.Replayed) }

// cause is the likeliest reason why a link was asked for again.
type cause int

const (
	someoneElse cause = iota
	scanner
	formPage
	failedTry
	doubleClick
	openedAgain
)

func causeOf(use, replay *visit) cause {
	isQuick := replay.time.Sub(use.time) <= moments
	wasUsedAtOnce := !use.issuedAt.IsZero() && use.time.Sub(use.issuedAt) <= moments
	isSameProgram := use.userAgent == replay.userAgent
	switch {
	case isSameProgram && use.client == replay.client:
	case !isBrowser(replay.userAgent):
		return someoneElse
	case !isBrowser(use.userAgent), isQuick, wasUsedAtOnce && !isSameProgram:
		return scanner
	default:
		return someoneElse
	}

	switch {
	case use.method == http.MethodGet && replay.method == http.MethodPost:
		return formPage
	case use.status >= http.StatusBadRequest:
		return failedTry
	case use.status == http.StatusOK && use.method == http.MethodPost && replay.method == http.MethodPost && !isQuick:
		return failedTry
	case isQuick:
		return doubleClick
	}
	return openedAgain
}

// isBrowser goes by what the program calls itself, and some scanners lie.
func isBrowser(userAgent string) bool {
	return strings.HasPrefix(userAgent, "Mozilla/") &&
		!strings.Contains(userAgent, "compatible;") &&
		!strings.Contains(userAgent, "Headless") &&
		!strings.Contains(strings.ToLower(userAgent), "scanner")
}

// link is what is remembered of one token. The proxy writes a line when the answer comes, so a replay may be first.
type link struct {
	use, earlyReplay *visit
	isCounted        bool
}

type replayKind struct {
	policy string
	cause  cause
}

type replayGroup struct {
	links   int
	last    time.Time
	onTrial bool
	// userAgent is that of most first uses, if any one has over half of them. lead is its lead over all the others.
	userAgent  string
	lead, uses int // uses counts it since it took the lead
}

type replays struct {
	recent, older map[uint64]*link
	groups        map[replayKind]*replayGroup
}

var seed = maphash.MakeSeed()

func (r *replays) add(line audit.Line) {
	if line.TokenID == "" || !isUse(line) && !isReplay(line) {
		return
	}
	l, v := r.remember(line.TokenID), visitOf(line)
	switch {
	case isUse(line):
		early := l.earlyReplay
		*l = link{use: v}
		if early != nil && !early.time.Before(v.time) {
			r.count(line.Policy, l, early)
		}
	case l.use == nil && l.earlyReplay == nil:
		l.earlyReplay = v
	case l.use != nil && !l.isCounted:
		r.count(line.Policy, l, v)
	}
}

func (r *replays) remember(tokenID string) *link {
	key := maphash.String(seed, tokenID)
	l := r.recent[key]
	if l != nil {
		return l
	}
	l = r.older[key]
	if l == nil {
		l = &link{}
	}
	if r.recent == nil || len(r.recent) >= generation {
		r.older, r.recent = r.recent, map[uint64]*link{}
	}
	r.recent[key] = l
	return l
}

func (r *replays) count(policy string, l *link, replay *visit) {
	l.isCounted = true
	k := replayKind{policy, causeOf(l.use, replay)}
	if r.groups == nil {
		r.groups = map[replayKind]*replayGroup{}
	}
	if r.groups[k] == nil {
		r.groups[k] = &replayGroup{}
	}
	g := r.groups[k]
	g.links++
	g.last = replay.time
	g.onTrial = !replay.enforced
	g.vote(l.use.userAgent)
}

// vote finds a majority without counting each user agent, as Boyer and Moore do.
func (g *replayGroup) vote(userAgent string) {
	if g.lead == 0 && userAgent != g.userAgent {
		g.userAgent, g.uses = userAgent, 0
	}
	if userAgent != g.userAgent {
		g.lead--
		return
	}
	g.lead++
	g.uses++
}

func (r *replays) findings() (findings []finding) {
	for k, g := range r.groups {
		were := " were "
		if g.links == 1 {
			were = " was "
		}
		findings = append(findings, finding{
			policy:      k.policy,
			count:       g.links,
			text:        counted(g.links, "link") + were + g.explain(k.cause),
			last:        g.last,
			needsChange: k.cause != someoneElse && k.cause != openedAgain,
		})
	}
	return findings
}

func (g *replayGroup) explain(c cause) string {
	switch c {
	case scanner:
		who := "by one user agent, " + program(g.userAgent)
		if g.uses < g.links {
			who = "by other programs, such as " + program(g.userAgent)
		}
		return fmt.Sprintf("first used %s, and then asked for by a browser. That looks like a mail scanner: "+
			"use spend_on: confirm, or submit for a form.%s",
			who, g.ifOnTrial(" A trial shows no button, so if confirm is set, there is nothing to do."))
	case formPage:
		return "spent by a GET, and then posted to by the same browser. If the link opens a form, use spend_on: submit."
	case failedTry:
		return "tried again by the same client, after an error or a form that came back. " +
			"List that answer of the application in release_on."
	case doubleClick:
		return "asked for again by the same client within seconds. For a double click, use the proxy with " +
			"spend_on: submit or confirm. For a redirect to the link itself, add redirect to release_on." +
			g.ifOnTrial(" A trial gives no double click the first answer, so if those are set, there is nothing to do.")
	case openedAgain:
		return "opened again later by the same client."
	}
	return "asked for again by another client, as a forwarded or a stolen link would be."
}

func (g *replayGroup) ifOnTrial(text string) string {
	if !g.onTrial {
		return ""
	}
	return text
}
