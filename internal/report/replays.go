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
	"oncegate/internal/settings"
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
	released, hasPageFirst    bool
	hasButton                 bool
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
		released:  line.Released,

		hasPageFirst: line.SpendOn != "",
		hasButton:    line.SpendOn == settings.SpendOnConfirm,
	}
}

// isUse reports a line that spent its token.
func isUse(line audit.Line) bool {
	return line.Action == "" && is(line.Result, result.OK) && line.Route != audit.RoutePeek
}

// isReplay leaves out the retry of a call, whose line has a detail. No scanner or double click explains that.
func isReplay(line audit.Line) bool {
	return line.Action == "" && is(line.Result, result.Replayed) && line.Detail == ""
}

// isDone reports one of these actions that has taken effect.
func isDone(line audit.Line, actions ...string) bool {
	return line.Result == audit.Done && slices.Contains(actions, line.Action)
}

// cause is the likeliest reason why a link was asked for again.
type cause int

const (
	someoneElse cause = iota
	scanner
	lateProgram // which is no browser, and came long after the mail
	unnamed     // An application has asked for itself, and has not said for whom.
	useNotFound
	forgotten // It is no replay: an opaque token has passed again.
	formPage
	failedTry
	doubleClick
	openedAgain
)

func causeOf(use, replay *visit) cause {
	isQuick := replay.time.Sub(use.time) <= moments
	age := use.time.Sub(use.issuedAt)
	isPersonsClick := use.hasButton && use.enforced && isBrowser(use.userAgent)
	isSameProgram := use.userAgent == replay.userAgent
	isSameSender := isSameProgram && use.client == replay.client
	switch {
	case isSameSender && use.isCall && !isBrowser(use.userAgent):
		return unnamed
	case isSameSender:
	case isSameProgram || !isBrowser(replay.userAgent):
		return someoneElse
	case isQuick && !isPersonsClick || !use.issuedAt.IsZero() && age <= moments:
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
	isCounted        bool // It has been counted as replayed since its latest use.
	wasForgotten     bool
}

type replayKind struct {
	policy string
	cause  cause
	// hasCure is set if the policy had the spend_on that deals with the cause.
	hasCure, onTrial bool
}

type replayGroup struct {
	links int
	last  time.Time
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
	givesBack := isDone(line, audit.Restore, audit.Release)
	if line.TokenID == "" || !isUse(line) && !isReplay(line) && !givesBack {
		return
	}
	l, v := r.remember(line.TokenID), visitOf(line)
	switch {
	case givesBack && l.use != nil:
		l.use.released = true
	case givesBack:
	case isUse(line):
		r.addUse(line.Policy, l, v)
	case l.use == nil && l.earlyReplay == nil:
		l.earlyReplay = v
		r.group(replayKind{policy: line.Policy, cause: useNotFound}).add(v, v)
	case l.use != nil && !l.isCounted:
		r.addReplay(line.Policy, l, v)
	}
}

func (r *replays) addUse(policy string, l *link, use *visit) {
	before := *l
	*l = link{use: use, wasForgotten: before.wasForgotten}
	if before.earlyReplay != nil && !before.earlyReplay.time.Before(use.time) {
		r.group(replayKind{policy: policy, cause: useNotFound}).links--
		r.addReplay(policy, l, before.earlyReplay)
	}
	// A gateway that asks twice about one request does so at once.
	wasSpent := before.use != nil && !before.use.released && use.time.Sub(before.use.time) > time.Second
	if wasSpent && use.issuedAt.IsZero() && !l.wasForgotten {
		l.wasForgotten = true
		r.group(replayKind{policy: policy, cause: forgotten}).add(before.use, use)
	}
}

func (r *replays) addReplay(policy string, l *link, replay *visit) {
	l.isCounted = true
	k := replayKind{policy: policy, cause: causeOf(l.use, replay)}
	switch k.cause {
	case scanner, lateProgram:
		k.hasCure = l.use.hasButton
	case doubleClick: // Only the proxy, which knows the status, gives a repeat the first answer.
		k.hasCure = l.use.hasPageFirst && l.use.status != 0
	}
	k.onTrial = k.hasCure && !l.use.enforced
	r.group(k).add(l.use, replay)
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

func (r *replays) group(k replayKind) *replayGroup {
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
