package main

// This file ends a use that the proxy has let through, and that is not released for the application's answer.
// It leaves what a repeat needs: how the use ended, the answer, and a cookie in the browser.

import (
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/kept"
	"oncegate/internal/settings"
	"oncegate/internal/store"
)

// letStand ends a use whose token stays spent.
func (g *gate) letStand(v decision.Verdict, d decision.Delivery) (s decision.Settlement) {
	isFollowed := v.Use != nil && v.Use.Kind == store.Followed
	if !isFollowed && !v.Browser.Exists() {
		return s
	}
	if v.Policy.ReleaseOn.Asked && g.newestPolicy(v.Policy.Name).wasSettledByReceipt(*v.Use) {
		return s
	}

	ending := &store.Ending{}
	if d.Answer != nil {
		ending.Status = d.Answer.StatusCode
		s.Cookies = cookiesAfterUse(v, ending.Status)
	}
	if v.Sender != nil {
		ending.Sender = v.Sender.Tag
	}
	end := func(answer *kept.Answer) { g.newestPolicy(v.Policy.Name).finish(v, ending, answer) }
	switch {
	case !isFollowed:
	case hasAnswerID(v.Sender):
		s.Recorded = g.afterAnswer(v, d.Answer, end)
	default:
		end(nil)
	}
	return s
}

// wasSettledByReceipt reports that the application has called /release while its answer was on the way.
func (p *policy) wasSettledByReceipt(use store.Marker) bool {
	progress, err := p.inquire(use.TokenID, nil)
	return err == nil && (!progress.IsOf(use) || progress.Ending != nil)
}

// endTurn frees a token under release_on: always. That waits for the whole answer,
// since an application may send its header before it has done the work.
func (g *gate) endTurn(v decision.Verdict, d decision.Delivery) (s decision.Settlement) {
	if !d.NeverSent && (d.CutOff || d.ClientLeft) {
		// The application may still be at work on the part that it got, and nothing will say when it stops.
		return s
	}
	if d.Answer != nil {
		s.Cookies = cookiesAfterUse(v, d.Answer.StatusCode)
	}
	s.Recorded = g.afterAnswer(v, d.Answer, func(answer *kept.Answer) {
		p := g.newestPolicy(v.Policy.Name)
		p.finish(v, nil, answer) // This comes first, so that a repeat which gets the next turn finds the answer.
		p.releaseOrLog(*v.Use, store.Always)
	})
	return s
}

// afterAnswer calls end once the answer has arrived whole, or with nil once it is clear that it cannot be kept.
// Where that takes reading the body, it returns a channel that is closed after the call.
func (g *gate) afterAnswer(v decision.Verdict, response *http.Response, end func(*kept.Answer)) <-chan struct{} {
	p := g.newestPolicy(v.Policy.Name)
	if response == nil ||
		response.StatusCode == http.StatusSwitchingProtocols ||
		response.ContentLength > int64(p.MaxAnswer) {
		end(nil)
		return nil
	}
	answer := &kept.Answer{Status: response.StatusCode, Header: response.Header.Clone()}
	if response.Body == http.NoBody {
		end(answer)
		return nil
	}

	limits := kept.Limits{Size: p.MaxAnswer, Until: v.EndBy, Share: p.repeats.answers.NewShare(p.AnswerBudget())}
	recorder := kept.Record(response.Body, limits, func(body []byte, isWhole bool) {
		answer.Body = body
		if !isWhole {
			answer = nil
		}
		end(answer)
	})
	response.Body = recorder
	return recorder.Recorded()
}

// finish records what a use leaves. If that fails, a repeat is refused, or takes a turn, as it would with no record.
func (p *policy) finish(v decision.Verdict, ending *store.Ending, answer *kept.Answer) {
	f := store.Finish{Marker: *v.Use, Now: p.now(), Ending: ending, EndingFor: p.lifeOfRecords()}
	if answer != nil && hasAnswerID(v.Sender) && p.KeepAnswer > 0 {
		sealed := v.Sender.Seal(*answer)
		if p.keeping.AllowN(time.Now(), len(sealed)) {
			f.Answer = sealed
			f.AnswerID = v.Sender.AnswerID
			f.AnswerFor = p.KeepAnswer
		}
	}
	if f.Ending != nil || f.Answer != nil {
		_ = p.markers.Finish(p.timeout.Start(), f) // The store logs its own faults.
	}
	if f.Ending != nil {
		p.repeats.room.Wake(f.TokenID)
	}
}

func hasAnswerID(sender *kept.Sender) bool { return sender != nil && sender.AnswerID != "" }

// keepingLimit bounds the bytes of a policy's answers that one sidecar has in the store, to four times its budget.
// Under always, whoever has one token can ask without end, and a Redis that is full stops every link.
func keepingLimit(p *settings.Policy) *rate.Limiter {
	half := 2 * p.AnswerBudget()
	return rate.NewLimiter(rate.Limit(float64(half)/max(p.KeepAnswer.Seconds(), 1)), half)
}

// cookiesAfterUse takes the secret from a browser that gets the answer to its GET, so that opening the link again
// never fetches that answer. A form's POST keeps it, since the second click of two can come after the answer.
func cookiesAfterUse(v decision.Verdict, status int) []*http.Cookie {
	switch {
	case v.Method != http.MethodGet && v.Browser.Secret != "":
		return nil
	case v.Policy.ReleaseOn.Always: // The token can be used again, and the answer may be a form.
		return giveCookie(v, client.NewSecret())
	case isSuccess(status):
		return giveCookie(v, client.MarkWorked)
	}
	return giveCookie(v, client.MarkFailed)
}

// giveCookie makes the cookie last as long as its token.
func giveCookie(v decision.Verdict, value string) []*http.Cookie {
	_, validUntil := v.Token.Valid(v.Policy.MaxAge)
	return v.Browser.Give(value, validUntil.Sub(v.At)+v.Policy.ClockSkew)
}
