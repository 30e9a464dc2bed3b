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
		result.Revoked:          "An operator has closed this key, so no call with it will run.",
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

// withCallDetail gives each refusal of a call a detail, which the report quotes in place of its advice on links.
func withCallDetail(v decision.Verdict) decision.Verdict {
	if v.Policy != nil && v.Policy.IsCall() {
		v.Detail = cmp.Or(v.Detail, callDetails[v.Policy.Job][v.Result], v.Result.Message())
	}
	return v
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
func (g *gate) settleCall(v decision.Verdict, d decision.Delivery) (s decision.Settlement) {
	reason, isReleased := g.reasonToRelease(v, d)
	switch {
	case isReleased:
		v.Ended()
		s.Released = g.newestPolicy(v.Policy.Name).releaseOrLog(*v.Use, reason)
	case v.Policy.IsKeyed() && d.Answer != nil:
		s.Done = g.afterAnswer(v, d.Answer, func(answer *kept.Answer, brokeOff bool) {
			g.endKeyedCall(v, d.Answer.StatusCode, answer, brokeOff)
		})
	case v.Policy.IsKeyed():
		g.endKeyedCall(v, 0, nil, true)
		s.OutcomeUnknown = true
	case d.Answer != nil: // The delivery has succeeded. That is recorded before its sender hears of it.
		g.finish(v, endingOf(v, d.Answer.StatusCode), nil)
		v.Ended()
	default: // The proxy has stopped waiting, and the application may still be at work. So the use is left to lapse.
		v.Ended()
	}
	return s
}

// endKeyedCall takes an answer that broke off for none, since the application may have died in the middle of its work.
func (g *gate) endKeyedCall(v decision.Verdict, status int, answer *kept.Answer, isUnknown bool) {
	defer v.Ended()
	if isUnknown {
		status = 0
		g.newestPolicy(v.Policy.Name).metrics.unanswered.Inc()
		slog.Warn("a call was sent and got no answer, so its retries get outcome_unknown until it is settled",
			"policy", v.Policy.Name, "token_id", v.Token.ID)
	}
	if answer != nil {
		answer.Header.Del("Set-Cookie") // A retry must not bring back a session that has ended.
	}
	g.finish(v, endingOf(v, status), answer)
}
