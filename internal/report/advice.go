package report

// This file says what a policy's refusals suggest. replayadvice.go does that for the result replayed.

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/result"
)

const (
	// notableShare of a policy's requests is more than strangers and damaged links usually account for.
	notableShare = 0.05
	// notablyAccepted requests count whatever their share. One or two may only have got a polite page with a 200.
	notablyAccepted = 3
)

// finding is one thing that a person should know about a policy.
type finding struct {
	policy      string
	count       int
	text        string
	last        time.Time
	needsChange bool // It suggests a wrong setting, and not oncegate doing its job.
}

func printFindings(out io.Writer, findings []finding) {
	slices.SortFunc(findings, func(a, b finding) int {
		return cmp.Or(strings.Compare(a.policy, b.policy), b.count-a.count, strings.Compare(a.text, b.text))
	})
	section := func(heading string, needsChange bool) (printed bool) {
		for _, f := range findings {
			if f.needsChange != needsChange {
				continue
			}
			if !printed {
				fmt.Fprintf(out, "\n%s\n", heading)
			}
			printed = true
			fmt.Fprintf(out, "- %s: %s The last was at %s.\n", plain(f.policy), f.text, when(f.last))
		}
		return printed
	}
	if !section("What to change", true) {
		fmt.Fprintln(out, "\nNo refusal suggests a wrong setting.")
	}
	section("Other refusals", false)
}

// printUnreached shows the mistake that causes no refusal: a policy that sees no request writes no line.
func printUnreached(out io.Writer, configured []string, reached []policyGroups) {
	names := slices.DeleteFunc(slices.Sorted(slices.Values(configured)), func(name string) bool {
		return slices.ContainsFunc(reached, func(p policyGroups) bool { return p.name == name })
	})
	if len(names) > 0 {
		fmt.Fprintf(out, "\nNo request reached: %s.\n", strings.Join(names, ", "))
		fmt.Fprintln(out, "If such links or calls were used in this time, they are not guarded. "+
			"Check paths and token_from, and run oncegate inspect on a link.")
	}
}

func adviseOn(policies []policyGroups) (findings []finding) {
	for _, p := range policies {
		findings = append(findings, p.unlistedPaths()...)
		findings = append(findings, p.repeatsOnTrial()...)
		all := p.count(anyKind)
		for k, g := range p.refusals() {
			f := finding{policy: p.name, count: g.requests, last: g.last}
			f.text = counted(g.requests, "request") + " " + p.explain(k, g)
			isNotable := float64(g.requests) >= notableShare*float64(all)
			switch {
			case is(k.result, result.Probe, result.Revoked, result.OutcomeUnknown):
			case is(k.result, result.InProgress) && k.detail != "": // A call has been retried early, which is usual.
			case is(k.result, result.StoreUnavailable, result.StateLost):
				f.needsChange = true
			case g.accepted > 0:
				f.needsChange = isNotable || g.accepted >= notablyAccepted
				f.text += fmt.Sprintf(" The application answered %d of them without an error.", g.accepted)
			case g.answered == g.requests:
				f.text += " The application answered each with an error too."
			default:
				f.needsChange = isNotable
			}
			findings = append(findings, f)
		}
	}
	return findings
}

// refusals joins the groups that have one explanation. Only a token's absence is a matter of the route.
func (p policyGroups) refusals() map[kind]*group {
	joined := map[kind]*group{}
	for k, g := range p.groups {
		if !isRefusal(k.result) || is(k.result, result.Replayed) && k.detail == "" {
			continue
		}
		k.enforced = false
		if !is(k.result, result.Missing, result.Malformed) {
			k.route = ""
		}
		if joined[k] == nil {
			joined[k] = &group{}
		}
		joined[k].add(*g)
	}
	return joined
}

// hadValidToken reports a result that comes only after the signature has been checked.
func hadValidToken(k kind) bool {
	return !is(k.result, result.Missing, result.Malformed, result.BadSignature, result.TooLarge, result.Probe)
}

func isCall(route string) bool { return route == audit.RouteVerify || route == audit.RoutePeek }

// explanations go on from "3 requests".
var explanations = map[result.Result]string{
	result.BadPayload: "had a valid signature and a payload that does not fit. " +
		"Check payload, path_field and method_field; oncegate inspect on one of the links says which.",
	result.TooLarge:    "had a token, a payload or a body that is too large. Raise max_body, or sign less data.",
	result.NotYetValid: "had a token that is dated ahead. Check the clocks before you raise clock_skew.",
	result.Revoked:     "had a token that was revoked.",
	result.Unknown:     "had a token with no row in the registry. Send a link only once its row is committed.",
	result.StateLost:   "had a token from before the store lost data. Those links must be sent again.",
	result.WrongRequest: "had a token for another path or method. " +
		"Check path_field and method_field, and whether a gateway rewrites the path.",
	result.Probe: "came from a preview, a prefetch or a HEAD, and spent nothing. " +
		"If a client of yours must send HEAD, set on_head: pass.",
	result.InProgress: "came while another with the same token was running. " +
		"When enforced, such a request first waits for max_wait.",
	result.StoreUnavailable: "could not be checked, since the store did not answer. Run oncegate check.",
}

func (p policyGroups) explain(k kind, g *group) string {
	refusal := result.RefusalNamed(k.result)
	switch {
	case k.detail != "":
		return fmt.Sprintf("got %s: %s.", plain(k.result), strings.TrimSuffix(plain(k.detail), "."))
	case refusal.String() != k.result: // A later oncegate wrote it.
		return "got " + plain(k.result) + "."
	case refusal == result.Missing:
		return p.explainMissing(k.route)
	case refusal == result.Malformed:
		return p.explainMalformed(k.route, g)
	case refusal == result.BadSignature && p.count(hadValidToken) == 0:
		return "had a bad signature, and none had a good one: the salt or the secret is not the application's. " +
			"Run oncegate inspect on a new link."
	case refusal == result.BadSignature && (g.accepted >= notablyAccepted || g.requests >= p.count(hadValidToken)):
		return "had a bad signature, while others had a good one. Unless they were forged, some links are signed " +
			"with another salt or an older secret. Run oncegate inspect on one."
	case refusal == result.BadSignature:
		return "had a bad signature. Most had a good one, so these were damaged or forged."
	case refusal == result.Expired:
		return "had a token that was older than max_age" + g.ages() + ". " +
			"If the application allows longer, raise max_age."
	}
	return explanations[refusal]
}

func (g *group) ages() string {
	switch {
	case g.oldest == 0:
		return ""
	case span(g.youngest) == span(g.oldest):
		return ", at " + span(g.oldest)
	}
	return ", at " + span(g.youngest) + " to " + span(g.oldest)
}

func (p policyGroups) explainMissing(route string) string {
	switch {
	case isCall(route):
		return "to " + route + " had no token. Check where the application takes it from."
	case route == "":
		return "had no token, on a path that the policy does not list. Without paths it guards every page: " +
			"set paths or except_paths, or check which locations the gateway asks about."
	case p.count(func(k kind) bool { return k.route == route && hadValidToken(k) }) == 0:
		return "had no token on " + plain(route) + ", and none there had a valid one: " +
			"does the page belong in except_paths, or does token_from look in the wrong place?"
	}
	return "had no token on " + plain(route) + ": does a page there belong in except_paths?"
}

func (p policyGroups) explainMalformed(route string, g *group) string {
	isPathOfToken := strings.Contains(route, "{token")
	hadNoValidToken := p.count(hadValidToken) == 0
	switch {
	case isPathOfToken && hadNoValidToken:
		return "had no token in the right form on " + plain(route) + ", and none had a valid one: " +
			"is that an ordinary page that belongs in except_paths, or is format, separator or token_pattern wrong?"
	case isPathOfToken:
		return "had something other than a token on " + plain(route) + ": " +
			"does an ordinary page match that pattern, and belong in except_paths?"
	case hadNoValidToken || g.accepted >= notablyAccepted:
		return "had a token in another form: check format, separator and token_pattern. " +
			"Run oncegate inspect on a new link."
	}
	return "had a token that was cut short or damaged."
}

// repeatsOnTrial counts the retries and the duplicates that have run again. They are what enforcing would spare.
func (p policyGroups) repeatsOnTrial() []finding {
	repeats := p.sum(func(k kind) bool { return !k.enforced && is(k.result, result.Repeated) })
	if repeats.requests == 0 {
		return nil
	}
	text := counted(repeats.requests, "request") + " reached the application again on trial. " +
		"Once the policy enforces, oncegate answers such a retry or duplicate itself."
	return []finding{{policy: p.name, count: repeats.requests, text: text, last: repeats.last}}
}

// unlistedPaths finds the links that only the search on every path has caught.
func (p policyGroups) unlistedPaths() []finding {
	unlisted := p.sum(func(k kind) bool { return k.route == "" && is(k.result, result.OK) })
	hasPaths := p.count(func(k kind) bool { return k.route != "" && !isCall(k.route) }) > 0
	if unlisted.requests == 0 || !hasPaths {
		return nil
	}
	text := counted(unlisted.requests, "link") + " passed on a path that the policy does not list. " +
		"Add it to paths, so that a request there needs a token."
	return []finding{{policy: p.name, count: unlisted.requests, text: text, last: unlisted.last, needsChange: true}}
}
