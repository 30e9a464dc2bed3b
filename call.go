package main

// This file has what is special to a call, which is a request with an idempotency key or a webhook's delivery:
// who counts as its sender, and what is recorded when it ends. verify.go decides on it, and on its retries.

import (
	"cmp"
	"log/slog"
	"net/http"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/kept"
	"oncegate/internal/locate"
	"oncegate/internal/result"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// callerOf is the sender of a key. A kept answer skips the application's own authentication,
// so it opens only with the first call's Authorization, whatever caller_from names.
func callerOf(r client.Request, found locate.Found, token signing.Token) *kept.Sender {
	return kept.NewCaller(found.Scope+token.Text, strings.Join(r.Header["Authorization"], "\n"), token.ID, r)
}

// doneBefore is what the duplicate of a delivery gets, once that has succeeded.
func doneBefore() *kept.Answer {
	return &kept.Answer{
		Status: http.StatusOK,
		Header: http.Header{"Content-Type": {"application/json"}},
		Body:   []byte(`{"result":"repeated"}` + "\n"),
	}
}

// callDetails replace the messages that were written for the tokens of links.
var callDetails = map[signing.Job]map[result.Result]string{
	signing.KeyedCall: {
		result.Missing:    "This call needs the header Idempotency-Key.",
		result.InProgress: "The first call with this key is still running. Try again shortly.",
		result.Replayed: "A call with this key has run. Its answer was not kept, " +
			"or that call had another Authorization.",
		result.Revoked: "An operator has closed this key. An earlier call with it may have taken effect, " +
			"so check that before you use a new key.",
		result.StateLost:        "The store has lost data, so it is not known whether a call with this key has run.",
		result.StoreUnavailable: "The key cannot be checked right now. Try again shortly, with the same key.",
	},
	signing.Webhook: {
		result.Missing:          "The request lacks the signature header of the policy's sender.",
		result.BadSignature:     "The signature does not match: the secret is another, or the body has been changed.",
		result.Expired:          "The signature is over 5 minutes old, or a clock is off.",
		result.NotYetValid:      "The signature is dated over 5 minutes ahead, so a clock is off.",
		result.InProgress:       "An earlier delivery of this event is still running. Try again shortly.",
		result.Revoked:          "An operator has withdrawn this event.",
		result.StoreUnavailable: "The delivery cannot be recorded right now. Try again shortly.",
	},
}

// addCallDetail gives each refusal of a call a detail, which the report quotes in place of its advice on links.
func addCallDetail(v *decision.Verdict) {
	if v.Policy != nil && v.Policy.IsCall() {
		v.Detail = cmp.Or(v.Detail, callDetails[v.Policy.Job][v.Result], v.Result.Message())
	}
}

// passUnrecorded is for a verified delivery that would be lost if it were refused.
func (g *gate) passUnrecorded(v decision.Verdict) decision.Verdict {
	g.advice.Warn("a delivery has passed with no record, since the store is down or full and its sender does not retry",
		"A redelivery under policy "+v.Policy.Name+" runs again. The audit log has each such delivery as unspent.")
	v.Result = result.Unspent
	v.Detail = "It passed with no record, since the store was down or full."
	return v
}

// settleCall is Settle for a call that has passed.
// An answer that breaks off counts as none, since the application may have died in the middle of its work.
func (g *gate) settleCall(v decision.Verdict, d decision.Delivery) decision.Settlement {
	reason, isReleased := g.reasonToRelease(v, d)
	switch {
	case isReleased:
		return g.releaseCall(v, reason)
	case d.Answer == nil:
		return g.endUnanswered(v, d)
	}

	var atEnd decision.Settlement
	done := g.afterAnswer(v, d.Answer, func(answer *kept.Answer, brokeOff bool) {
		if brokeOff {
			atEnd = g.endUnanswered(v, decision.Delivery{})
			return
		}
		g.endAnswered(v, d.Answer.StatusCode, answer)
	})
	if done == nil {
		return atEnd
	}
	return decision.Settlement{Done: done, AtEnd: &atEnd}
}

func (g *gate) releaseCall(v decision.Verdict, reason store.Reason) decision.Settlement {
	v.Ended()
	return decision.Settlement{Released: g.newestPolicy(v.Policy.Name).releaseOrLog(*v.Use, reason)}
}

// endAnswered is called before the client has the last of the answer, which is nil if it cannot be kept.
func (g *gate) endAnswered(v decision.Verdict, status int, answer *kept.Answer) {
	defer v.Ended()
	switch {
	case v.Policy.IsWebhook():
		answer = nil
	case answer != nil:
		answer.Header.Del("Set-Cookie") // A retry must not bring back a session that has ended.
	}
	g.finish(v, endingOf(v, status), answer)
}

// endUnanswered is where the two kinds of call differ. A key must not run twice, and an event must not be lost.
func (g *gate) endUnanswered(v decision.Verdict, d decision.Delivery) decision.Settlement {
	switch {
	case v.Policy.IsKeyed():
		g.newestPolicy(v.Policy.Name).metrics.unanswered.Inc()
		slog.Warn("a call was sent and got no answer, so its retries get outcome_unknown until it is settled",
			"policy", v.Policy.Name, "token_id", v.Token.ID)
		g.finish(v, endingOf(v, 0), nil)
		v.Ended()
		return decision.Settlement{OutcomeUnknown: true}
	case d.ClientLeft: // The proxy has stopped waiting, and the application may still be at work. So the use lapses.
		v.Ended()
		return decision.Settlement{}
	}
	return g.releaseCall(v, store.NoAnswer)
}
