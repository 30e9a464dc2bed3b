package report

// This file compares a replay with the use that came before it, to tell a scanner from a double click or a thief.

import (
	"hash/maphash"
	"net/http"
	"slices"
	"strings"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/result"
)

const (
	// moments is about as long as a scanner takes to fetch a link, or as a person takes to click again.
	moments = 15 * time.Second
	// delivery is about as long as a mail takes to reach a scanner.
	delivery = 2 * time.Minute
	// generation is how many links are remembered at the least. Twice as many are at the most.
	generation = 40000
)

// visit is as much of a line as the comparison needs.
type visit struct {
	time, issuedAt            time.Time
	client, userAgent, method string
	status                    int
	enforced, isCall          bool
}

func visitOf(line audit.Line) *visit {
	return &visit{
		time:      line.Time,
		issuedAt:  line.IssuedAt,
		client:    line.Client,
		userAgent: line.UserAgent,
		method:    line.Method,
		status:    line.Status,
		enforced:  line.Enforced,
		isCall:    isCall(line.Route),
	}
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
	lateProgram // which is no browser, and came long after the mail
	unnamed     // An application has asked for itself, and has not said for whom.
	useNotFound
	formPage
	failedTry
	doubleClick
	openedAgain
)

func causeOf(use, replay *visit) cause {
	isQuick := replay.time.Sub(use.time) <= moments
	age := use.time.Sub(use.issuedAt)
	isSameProgram := use.userAgent == replay.userAgent
	isSameSender := isSameProgram && use.client == replay.client
	switch {
	case isSameSender && use.isCall && !isBrowser(use.userAgent):
		return unnamed
	case isSameSender:
	case isSameProgram || !isBrowser(replay.userAgent):
		return someoneElse
	case isQuick || !use.issuedAt.IsZero() && age <= moments:
		return scanner
	case isBrowser(use.userAgent):
		return someoneElse
	case use.issuedAt.IsZero() || age <= delivery:
		return scanner
	default:
		return lateProgram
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
			l.isCounted = true
			r.group(line.Policy, useNotFound).links--
			r.group(line.Policy, causeOf(v, early)).add(v, early)
		}
	case l.use == nil && l.earlyReplay == nil:
		l.earlyReplay = v
		r.group(line.Policy, useNotFound).add(v, v)
	case l.use != nil && !l.isCounted:
		l.isCounted = true
		r.group(line.Policy, causeOf(l.use, v)).add(l.use, v)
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

func (r *replays) group(policy string, c cause) *replayGroup {
	k := replayKind{policy, c}
	if r.groups == nil {
		r.groups = map[replayKind]*replayGroup{}
	}
	if r.groups[k] == nil {
		r.groups[k] = &replayGroup{}
	}
	return r.groups[k]
}

func (g *replayGroup) add(use, replay *visit) {
	g.links++
	g.last = replay.time
	g.onTrial = !replay.enforced
	g.vote(use.userAgent)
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
		if g.links <= 0 {
			continue
		}
		were := " were "
		if g.links == 1 {
			were = " was "
		}
		findings = append(findings, finding{
			policy:      k.policy,
			count:       g.links,
			text:        counted(g.links, "link") + were + g.explain(k.cause),
			last:        g.last,
			needsChange: slices.Contains([]cause{scanner, lateProgram, formPage, failedTry, doubleClick}, k.cause),
		})
	}
	return findings
}

func (g *replayGroup) explain(c cause) string {
	who := "by one user agent, " + program(g.userAgent) + ","
	if g.uses < g.links {
		who = "by other programs, such as " + program(g.userAgent) + ","
	}
	advice := "use spend_on: confirm, or submit for a form." +
		g.ifOnTrial(" A trial shows no button, so if confirm is set, there is nothing to do.")
	switch c {
	case scanner:
		return "first used " + who + " and then asked for by a browser. That looks like a mail scanner: " + advice
	case lateProgram:
		return "first used " + who + " minutes or more after the date of issue, and then asked for by a browser. " +
			"That may be a stranger. If it is a mail scanner, " + advice
	case unnamed:
		return "asked for again through the application, which does not say for whom."
	case useNotFound:
		return "asked for again, after a use that is long before or not in these files. Add any other logs."
	case formPage:
		return "spent by a GET, and then posted to by the same browser. If the link opens a form, use spend_on: submit."
	case failedTry:
		return "tried again by the same client, after an error or a form's 200. If the first try had failed, " +
			"list that answer in release_on, unless a success gives it too."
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
