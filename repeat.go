package main

// This file is about a request in the proxy that comes after another with the same token:
// what it learns of that earlier use, how it waits for it, and whether it gets its answer.

import (
	"context"
	"net/http"
	"strings"

	"golang.org/x/sync/semaphore"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/kept"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/store"
	"oncegate/internal/waiting"
)

const (
	// mostWaiting is for one policy. Its waiters also leave three quarters of max_connections to other requests.
	mostWaiting = 256
	// fetchesAtOnce bounds the memory of the answers that are on their way from the store.
	fetchesAtOnce = 16
)

// repeats is what one policy's repeats share. It outlasts a reload, as they do.
type repeats struct {
	room     waiting.Room
	answers  kept.Budget
	fetching *semaphore.Weighted
}

func newRepeats() *repeats { return &repeats{fetching: semaphore.NewWeighted(fetchesAtOnce)} }

// browserOf is zero under a policy that gives no cookie. One on trial gives none, so it keeps no answer either.
func (g *gate) browserOf(p *policy, header http.Header, tokenID string) client.Browser {
	if !p.GivesCookie() || p.OnTrial {
		return client.Browser{}
	}
	browser := client.BrowserOf(header, tokenID)
	if browser.Exists() && !client.IsOverHTTPS(header) && !client.IsForLoopback(header) {
		g.advice.Warn("a browser seems to have come over HTTPS, and no trusted gateway has said so; "+
			"its cookie is therefore not Secure, and another host of the domain could plant one",
			"Have the gateway send X-Forwarded-Proto, and list it in trusted_proxies.")
	}
	return browser
}

// senderOf is nil unless a browser has brought its secret.
func (p *policy) senderOf(r client.Request, v decision.Verdict, intent intent) *kept.Sender {
	if v.Browser.Secret == "" {
		return nil
	}
	if intent.ifValid == result.Confirm { // A click on the button asks for the GET to which it is redirected.
		r = client.Request{Method: http.MethodGet, URI: r.URI}
	}
	sender := kept.NewSender(v.Browser.Secret, v.Token.ID, r)
	if p.KeepAnswer == 0 {
		sender.AnswerID = ""
	}
	return sender
}

// kindOfUse makes a use plain, which is one write to the store, unless a repeat could gain by knowing its end.
func (p *policy) kindOfUse(sender *kept.Sender) store.Kind {
	browserMayWaitForRelease := p.ReleaseOn.Any() && p.ServesRepeats() && p.MaxWait > 0
	switch {
	case p.ReleaseOn.Always:
		return store.Turn
	case p.IsCall() || sender != nil || browserMayWaitForRelease:
		return store.Followed
	}
	return store.Plain
}

// mayLearnMore is false where nothing in the store could change the answer to a replay, so that it is not asked again.
func (p *policy) mayLearnMore(r *decision.Request, v decision.Verdict) bool {
	mayGetPage := strings.Contains(r.Header.Get("Accept"), "text/html")
	return p.ReleaseOn.Always || v.Sender != nil || p.ReleaseOn.Any() && mayGetPage && v.Browser.Mark == ""
}

// inquire asks how a token's use is going, and fetches the answer that was kept for this sender, if there is one.
func (p *policy) inquire(tokenID string, sender *kept.Sender) (store.Progress, error) {
	ctx, cancel := p.startTimeout(context.Background())
	defer cancel()
	inquiry := store.Inquiry{TokenID: tokenID, Key: p.markerKey(tokenID), Now: p.now()}
	if hasAnswerID(sender) {
		inquiry.AnswerID = sender.AnswerID
		err := p.repeats.fetching.Acquire(ctx, 1)
		if err != nil {
			return store.Progress{}, err
		}
		defer p.repeats.fetching.Release(1)
	}
	return p.markers.Progress(ctx, inquiry)
}

// isRunning is false once a link's use has had all the time that the proxy gives it. Its sidecar has then died.
func (p *policy) isRunning(use store.Progress) bool {
	hasTimeLeft := p.now().Sub(use.UsedAt) <= decision.LongestUse+p.ClockSkew
	return use.Kind != store.Plain && use.Ending == nil && hasTimeLeft
}

// repeated gives a sender the answer that was kept for it.
func (p *policy) repeated(v decision.Verdict, sealed []byte) decision.Verdict {
	share := p.repeats.answers.NewShare(p.AnswerBudget())
	answer, err := v.Sender.Open(sealed, share)
	if err != nil || !share.GrowTo(len(sealed)) {
		return refuse(v, result.Refusal{Result: result.StoreUnavailable})
	}
	v.Result = result.Repeated
	v.Answer = answer
	v.Cookies = cookiesAfterUse(v, answer.Status)
	return v
}

// earlierUse says what a person can be told of a use that has ended.
func earlierUse(v decision.Verdict, ending *store.Ending) decision.Earlier {
	switch {
	case v.Browser.Mark == client.MarkWorked:
		return decision.WorkedHere
	case v.Browser.Mark == client.MarkFailed:
		return decision.UnconfirmedHere
	case ending != nil && ending.TooManyTries:
		return decision.TooManyTries
	case !wasSentBy(v.Sender, ending):
		return decision.UsedBySomeone
	case v.Policy.SpendOn == settings.SpendOnSubmit && isSuccess(ending.Status):
		return decision.WorkedHere
	}
	// A GET's answer would have replaced the secret with a mark. So this browser never got it, nor any session in it.
	return decision.UnconfirmedHere
}

func wasSentBy(sender *kept.Sender, ending *store.Ending) bool {
	return sender != nil && ending != nil && ending.Sender == sender.Tag
}

func isSuccess(status int) bool { return status > 0 && status < http.StatusBadRequest }

// wait is one request's wait for the uses that run before it. The zero wait has not begun.
type wait struct {
	place       *waiting.Place
	clientWaits context.Context
	maxWait     context.Context // ends with clientWaits at the latest
	leave       func()
}

func (w *wait) end() {
	if w.place != nil {
		w.leave()
	}
}

// waitForUse reports whether the request has waited, and must be decided on again.
// That happens once more at the end of max_wait, since a request far back in line has not been asking the store.
func (g *gate) waitForUse(w *wait, r *decision.Request, v *decision.Verdict) bool {
	if w.place == nil && !g.beginWait(w, r, v) || w.maxWait.Err() != nil {
		return false
	}
	name, tokenID := v.Policy.Name, v.Token.ID
	w.place.Wait(w.maxWait, func() bool {
		p := g.newestPolicy(name)
		use, err := p.inquire(tokenID, nil)
		return err != nil || !p.seemsToRun(tokenID, use)
	})
	return w.clientWaits.Err() == nil // A client that has gone must not use the token.
}

func (g *gate) beginWait(w *wait, r *decision.Request, v *decision.Verdict) bool {
	p := g.newestPolicy(v.Policy.Name)
	if p.MaxWait == 0 || v.Sender == nil && !p.ReleaseOn.Always && !p.IsCall() {
		return false
	}
	place := p.repeats.room.Enter(v.Token.ID, max(1, min(mostWaiting, g.Config().MaxConnections/4)))
	if place == nil {
		return false
	}
	clientWaits, resume := r.Pause()
	maxWait, cancel := context.WithTimeout(clientWaits, p.MaxWait)
	*w = wait{
		place:       place,
		clientWaits: clientWaits,
		maxWait:     maxWait,
		leave: func() {
			cancel()
			resume()
			place.Leave()
		},
	}
	return true
}
