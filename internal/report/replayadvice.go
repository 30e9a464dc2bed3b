package report

// This file says what the replays that replays.go has sorted suggest.

import "slices"

// mendable are the causes that a setting can deal with.
var mendable = []cause{scanner, lateProgram, forgotten, formPage, failedTry, doubleClick}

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
			text:        counted(g.links, "link") + were + g.explain(k),
			last:        g.last,
			needsChange: slices.Contains(mendable, k.cause) && !k.hasCure,
		})
	}
	return findings
}

func (g *replayGroup) explain(k replayKind) string {
	who := "by one user agent, " + program(g.userAgent) + ","
	if g.uses < g.links {
		who = "by other programs, such as " + program(g.userAgent) + ","
	}
	switch k.cause {
	case scanner:
		return "first used " + who + " and then asked for by a browser. That looks like a mail scanner: " +
			k.againstScanners()
	case lateProgram:
		return "first used " + who + " minutes or more after the date of issue, and then asked for by a browser. " +
			"That may be a stranger. If it is a mail scanner, " + k.againstScanners()
	case unnamed:
		return "asked for again through the application, which does not say for whom."
	case useNotFound:
		return "asked for again, after a use that is long before or not in these files. Add any other logs."
	case forgotten:
		return "let through again, although a use stood. Unless max_uses or reuse_window allows that, raise max_age, " +
			"which is how long the use of an opaque token is remembered."
	case formPage:
		return "spent by a GET, and then posted to by the same browser. If the link opens a form, use spend_on: submit."
	case failedTry:
		return "tried again by the same client, after an error or a form's 200. If the first try had failed, " +
			"list that answer in release_on, unless a success gives it too."
	case doubleClick:
		return "asked for again by the same client within seconds. " + k.againstDoubleClicks()
	case openedAgain:
		return "opened again later by the same client."
	}
	return "asked for again by another client, as a forwarded or a stolen link would be."
}

func (k replayKind) againstScanners() string {
	switch {
	case k.onTrial:
		return "the policy's button will stop it once it enforces."
	case k.hasCure:
		return "it pressed the policy's button, so only a form in the application can stop it."
	}
	return "use spend_on: confirm, or submit for a form."
}

func (k replayKind) againstDoubleClicks() string {
	switch {
	case k.onTrial:
		return "Once the policy enforces, a double click will get the first answer."
	case k.hasCure:
		return "A browser that had missed the first answer would have got it."
	}
	return "For a double click on a link or its form, use the proxy with spend_on: submit or confirm. " +
		"For a redirect to the link itself, add redirect to release_on. " +
		"If a script has posted it twice, there is nothing to change."
}
