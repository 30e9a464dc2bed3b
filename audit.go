package main

// This file turns a decision into its line of the audit log.

import (
	"cmp"

	"oncegate/internal/audit"
	"oncegate/internal/decision"
)

func (g *gate) AuditLog() *audit.Log { return &g.auditLog }

// writeLine writes the line of a guarded request, and returns its id. In the proxy that line needs the status
// of the answer, so it is written by the function that is returned.
func (g *gate) writeLine(running *policySet, e event) (id string, answered func(int, decision.Settlement)) {
	if e.verdict.Policy == nil || !g.auditLog.IsOn() {
		return "", nil
	}
	line := running.lineOf(e)
	if !e.request.InProxy() {
		g.auditLog.Write(&line)
		return line.ID, nil
	}
	held := line // Only this copy need outlast the call.
	return line.ID, func(status int, settled decision.Settlement) {
		held.Status = status
		held.Released = settled.Released
		if settled.OutcomeUnknown {
			held.Detail = decision.WhyUnknown
		}
		g.auditLog.Write(&held)
	}
}

func (s *policySet) lineOf(e event) audit.Line {
	r, v := e.request, e.verdict
	line := audit.Line{
		Time:     v.At,
		ID:       audit.NewID(),
		Policy:   v.Policy.Name,
		Result:   v.Result.String(),
		Enforced: !v.OnTrial,
		Always:   v.Policy.ReleaseOn.Always,
		Detail:   v.Detail,
		TokenID:  v.Token.ID,
		Subject:  v.Subject,
		FirstUse: v.FirstUse,
		Route:    routeOf(r, v),
	}
	if r.Purpose == decision.Admit && v.Policy.HasPageFirst() {
		line.SpendOn = v.Policy.SpendOn
	}
	if v.Outlived {
		line.Detail = decision.WhyOutlived
	}
	if v.Token.ID != "" && !v.Policy.IsUndated() {
		line.IssuedAt = v.Token.Issued(v.Policy.MaxAge)
	}
	if line.Subject == "" { // The request may have been refused before the store was asked.
		line.Subject = v.Policy.SignedSubject(v.Token)
	}
	line.SetSender(audit.Sender{
		Method:  r.Method,
		Header:  r.Header,
		Peer:    r.Peer,
		Trusted: s.config.Proxy.Trusted,
		Token:   cmp.Or(v.Token.Text, v.Given),
	})
	return line
}

// routeOf is a pattern of the configuration, and never a part of the request.
func routeOf(r *decision.Request, v *decision.Verdict) string {
	switch r.Purpose {
	case decision.Verify:
		return audit.RouteVerify
	case decision.Peek:
		return audit.RoutePeek
	}
	return v.Policy.RouteOf(r.Path())
}
