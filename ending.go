package main

// This file records what a use in the proxy leaves for a repeat: how it ended, its answer, and a cookie in the browser.

import (
	"context"
	"net/http"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/kept"
	"oncegate/internal/store"
)

const (
	// finishEvery is well within the time for which a duplicate watches a delivery that seems to have lapsed.
	finishEvery = 250 * time.Millisecond
	// mostRefusals is how often a store that answers is offered a kept answer, before the ending goes without it.
	mostRefusals = 20
)

// letStand ends a use whose token stays spent.
func (g *gate) letStand(v decision.Verdict, d decision.Delivery) (s decision.Settlement) {
	// The application may call /release at any moment while its answer is on the way.
	wasReleased := func() bool {
		if !v.Policy.ReleaseOn.Asked {
			return false
		}
		isOpen, err := g.newestPolicy(v.Policy.Name).awaitsEnding(*v.Use)
		return err == nil && !isOpen
	}

	status := 0
	if d.Answer != nil {
		status = d.Answer.StatusCode
		s.Cookies = cookiesAfterUse(v, status)
	}
	if s.Cookies != nil && wasReleased() {
		return decision.Settlement{}
	}

	end := func(answer *kept.Answer, _ bool) {
		if !wasReleased() {
			g.finish(v, endingOf(v, status), answer)
		}
	}
	switch {
	case v.Use == nil || v.Use.Kind != store.Followed:
	case hasAnswerID(v.Sender):
		s.Done = g.afterAnswer(v, d.Answer, end)
	default:
		end(nil, false)
	}
	return s
}

func endingOf(v decision.Verdict, status int) *store.Ending {
	ending := &store.Ending{Status: status}
	if v.Sender != nil {
		ending.Sender = v.Sender.Tag
	}
	return ending
}

// awaitsEnding reports that a use still has its marker, and that no ending has been recorded for it.
func (p *policy) awaitsEnding(use store.Marker) (bool, error) {
	progress, err := p.inquire(use.TokenID, nil)
	return progress.IsOf(use) && progress.Ending == nil, err
}

// afterAnswer calls end once the answer has arrived whole, or with nil once it is clear that it cannot be kept.
// Where that takes reading the body, it returns a channel that is closed after the call.
func (g *gate) afterAnswer(
	v decision.Verdict,
	response *http.Response,
	end func(answer *kept.Answer, brokeOff bool),
) <-chan struct{} {
	p := g.newestPolicy(v.Policy.Name)
	if response == nil ||
		response.StatusCode == http.StatusSwitchingProtocols ||
		response.ContentLength > int64(p.MaxAnswer) {
		end(nil, false)
		return nil
	}
	answer := &kept.Answer{Status: response.StatusCode, Header: response.Header.Clone()}
	if response.Body == http.NoBody {
		end(answer, false)
		return nil
	}

	limits := kept.Limits{
		Size:     p.MaxAnswer,
		Until:    v.EndBy,
		Share:    p.repeats.answers.NewShare(p.AnswerBudget()),
		Declared: int(response.ContentLength),
	}
	recorder := kept.Record(response.Body, limits, func(body []byte, how kept.End) {
		answer.Body = body
		if how != kept.Whole {
			answer = nil
		}
		end(answer, how == kept.BrokeOff)
	})
	response.Body = recorder
	return recorder.Recorded()
}

// finish records what a use leaves. Either part may be nil.
func (g *gate) finish(v decision.Verdict, ending *store.Ending, answer *kept.Answer) {
	p := g.newestPolicy(v.Policy.Name)
	f := store.Finish{Marker: *v.Use, Ending: ending}
	if answer != nil && p.KeepAnswer > 0 { // A reload may have set it to 0, which to Redis would mean for ever.
		sealed := v.Sender.Seal(*answer)
		if p.hasRoomForAnswer(len(sealed)) {
			f.Answer = sealed
			f.AnswerID = v.Sender.AnswerID
			f.AnswerFor = p.KeepAnswer
		}
	}
	if f.Ending == nil && f.Answer == nil {
		return
	}
	if ending != nil {
		ending.HasAnswer = f.Answer != nil
	}

	record := p.record
	if p.IsCall() && (p.ReleaseOn.Asked || !p.isTooYoungToLapse(v.At)) {
		record = p.recordIfAwaited // A retry may hold the token by now, and Redis has room for one ending.
	}
	if record(f) != nil && ending != nil {
		go g.finishLater(v.Policy.Name, f)
	}
}

func (p *policy) recordIfAwaited(f store.Finish) error {
	isAwaited, err := p.awaitsEnding(f.Marker)
	if err != nil || !isAwaited {
		return err
	}
	return p.record(f)
}

func (p *policy) record(f store.Finish) error {
	f.Now = p.now()
	f.EndingFor = p.lifeOfRecords()
	defer p.repeats.room.Wake(f.TokenID)
	ctx, cancel := p.startTimeout(context.Background())
	defer cancel()
	return p.markers.Finish(ctx, f)
}

// finishLater records a use's end once the store answers again. Without it, a link's repeats would wait for a use that
// is over, a key's retries would never get its answer, and a webhook would run again after its success.
func (g *gate) finishLater(policyName string, f store.Finish) {
	p := g.newestPolicy(policyName)
	giveUpAt := time.Now().Add(time.Minute)
	if p.IsCall() {
		giveUpAt = time.Now().Add(p.MaxAge)
	}
	bare := store.Finish{Marker: f.Marker, Ending: new(*f.Ending)}
	bare.Ending.HasAnswer = false
	share := p.repeats.answers.NewShare(p.AnswerBudget())
	defer share.Close()
	if !p.IsKeyed() || !share.GrowTo(len(f.Answer)) { // No browser waits until the store is back.
		f = bare
	}

	for refusals := 0; time.Now().Before(giveUpAt); {
		select {
		case <-time.After(finishEvery):
		case <-g.open.Done():
			return
		}
		p = g.newestPolicy(policyName)
		if p.recordIfAwaited(f) == nil {
			return
		}
		if p.opened.Try(g.open) == nil {
			refusals++
		}
		if refusals == mostRefusals {
			f = bare
		}
	}
}

func hasAnswerID(sender *kept.Sender) bool { return sender != nil && sender.AnswerID != "" }

// cookiesAfterUse takes the secret from a browser that gets the answer to its GET, so that opening the link again
// never fetches that answer. A form's POST keeps it, since the second click of two can come after the answer.
func cookiesAfterUse(v decision.Verdict, status int) []*http.Cookie {
	switch {
	case !v.Browser.Exists(), v.Method != http.MethodGet && v.Browser.Secret != "":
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
