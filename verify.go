package main

import (
	"cmp"
	"errors"
	"net/http"
	"strings"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/locate"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// event is one decision. Decide emits exactly one, whatever its verdict.
type event struct {
	request *decision.Request
	verdict *decision.Verdict
	start   time.Time
}

// Decide is the whole decision, for the API, for forward auth and for the proxy.
// In the proxy, a request may wait for an earlier use of its token to end, and is then decided on afresh.
func (g *gate) Decide(r decision.Request) decision.Verdict {
	g.readBody(&r) // It may take minutes to arrive, so the settings and the clock are read after it.
	var w wait
	defer w.end()
	for {
		running := g.current.Load() // A reload during the decision changes nothing in it.
		start := time.Now()
		v := g.decideNow(running, &r)
		addCallDetail(&v)
		if v.Earlier != decision.StillRunning || v.OnTrial || !g.waitForUse(&w, &r, &v) {
			e := event{request: &r, verdict: &v, start: start}
			running.record(e)
			v.ID, v.Answered = g.writeLine(running, e)
			return v
		}
	}
}

// decideNow makes every check that needs no store first, so that a refused token stays unspent.
func (g *gate) decideNow(running *policySet, r *decision.Request) (v decision.Verdict) {
	// Choose the policy, and find the request's one token.
	found := g.locate(running.config, r)
	if found.Policy == "" {
		return decision.Verdict{Result: result.Unguarded}
	}
	p := running.policies[found.Policy]
	if p == nil { // A reload has just removed the policy that the route names.
		return decision.Verdict{Result: result.StoreUnavailable}
	}
	if p.letsPreflightBy(&running.config.Site, r, found) {
		return decision.Verdict{Result: result.Unguarded}
	}

	// Check the signature, or an opaque token's spelling.
	// From here on the verdict has the token, even if it is a refusal.
	token, tokenErr := signing.Read(p.Format, found.Token, r.Request)
	if p.IsCall() { // A key counts for its caller alone, and a delivery for its endpoint.
		token = token.Within(found.Scope)
	}
	v = decision.Verdict{Policy: p.Policy, At: p.now(), Method: r.Method, Given: found.Token}
	// An application's own call is always enforced.
	v.OnTrial = p.OnTrial && r.Purpose == decision.Admit
	if p.IsUndated() { // Its max_age counts from its use, and the application judges its age.
		token.IssuedAt = v.At
	}
	if tokenErr == nil {
		v.Token = token
	}

	// Refuse a request that no person made, or that cannot be read with certainty.
	if p.isProbe(r) {
		return refuse(v, result.Refusal{Result: result.Probe})
	}
	if found.Err != nil {
		v.NoCaller = errors.Is(found.Err, locate.ErrNoCaller)
		return refuse(v, found.Err)
	}
	gatewayID := g.trustedID(r.GatewayID, found.Token)

	// Validate the token, for this request and at this time.
	if tokenErr != nil {
		return refuse(v, tokenErr)
	}
	intent := p.intentOf(r, found, v.At)
	err := p.validate(token, r, v.At)
	if err != nil {
		return refuse(v, err)
	}
	if p.IsWebhook() && token.ID == "" { // Its sender has given it no id, so it has no duplicate that could be known.
		v.Result = result.Unspent
		return v
	}
	claim, err := p.claimFor(token, gatewayID, intent.onlyLooks, v.At)
	err = cmp.Or(err, p.checkPathAndMethod(token, found.Path, intent))
	if err != nil {
		return refuse(v, err)
	}

	// A body that is too large to hold is checked for a second token on its way to the application.
	if r.MoreBody {
		v.Watch, err = running.config.Site.Watch(r.Request, &p.Rules, found.Token)
		if err != nil {
			return refuse(v, err)
		}
	}
	if v.OnTrial {
		v.Watch = nil // It would cut the body off.
	}

	// The proxy will see the answer, so it can follow the use to its end, for the sake of a repeat.
	if r.InProxy() {
		v.Browser = g.browserOf(p, r.Header, token.ID)
		v.Sender = p.senderOf(r.Request, v, intent)
		if p.IsKeyed() {
			v.Sender = callerOf(r.Request, found, token)
			claim.Secret = p.secretFor(v.Sender.Asks) // So the marker itself says which request the key is for.
		}
		v.EndBy = time.Now().Add(decision.LongestUse)
		claim = p.withKind(claim, p.kindOfUse(v.Sender))
	}

	// Claim its use. No link and no key passes on anything but this step's outcome.
	outcome, err := p.spend(claim)
	v.Subject = cmp.Or(outcome.Subject, claim.Subject)
	switch {
	case err != nil && p.Signing.SenderNeverRetries():
		return g.passUnrecorded(v)
	case err != nil:
		return refuse(v, g.refusalOfClaim(p, err))
	case outcome.State == store.Spent && p.IsCall():
		v.FirstUse = outcome.FirstUse
		return p.decideOnRetry(v, claim)
	case outcome.State == store.Spent && r.InProxy():
		v.FirstUse = outcome.FirstUse
		return p.decideOnRepeat(r, v, claim, intent)
	case outcome.State != store.Fresh:
		v.FirstUse = outcome.FirstUse
		v.Outlived = outcome.Outlived
		if outcome.Outlived {
			g.advice.Warn("a link was refused as state_lost", "In policy "+p.Name+", "+decision.WhyOutlived+".")
		}
		return refuse(v, result.Refusal{Result: refusals[outcome.State]})
	case !claim.Undated && p.now().After(claim.IssuedAt.Add(claim.MaxAge)):
		// The token expired while the claim waited for the store, so the marker of an earlier use may have expired too.
		return refuse(v, result.Refusal{Result: result.Expired})
	}

	// Under release_on: always, a browser that asks the same thing again gets its answer in place of a second turn.
	// It looks only now that it holds the token, since an earlier turn could have ended after any earlier look.
	if claim.Kind == store.Turn && !claim.Peek && hasAnswerID(v.Sender) {
		own, err := p.inquire(token.ID, v.Sender)
		if err != nil || own.Answer != nil {
			_ = p.erase(*outcome.Use) // If this fails, the store tries again by itself.
		}
		if err != nil {
			return refuse(v, result.Refusal{Result: result.StoreUnavailable})
		}
		if own.Answer != nil {
			return p.repeated(v, own.Answer)
		}
	}

	v.Result = intent.ifValid
	if intent.onlyLooks && v.Browser.Exists() && v.Browser.Secret == "" {
		v.Cookies = giveCookie(v, client.NewSecret()) // It goes with the form or the button.
	}
	if !p.IsUndated() {
		v.IssuedAt = token.Issued(p.MaxAge)
		_, v.ExpiresAt = token.Valid(p.MaxAge)
	}
	v.Use = outcome.Use
	if p.ReleaseOn.Asked {
		v.Receipt = receiptFor(outcome.Use)
	}
	if r.InProxy() && v.Result == result.OK && (claim.Kind == store.Plain || p.IsCall()) {
		v.Ended = g.noteWhileSlow(v)
	}
	v.MayHaveCopy = p.ReleaseOn.Redirect && v.Use != nil && mayHaveCopy(r.Request, v)
	return v
}

// decideOnRepeat is for a request in the proxy whose token another request has used. It never lets one pass.
func (p *policy) decideOnRepeat(
	r *decision.Request,
	v decision.Verdict,
	claim store.Claim,
	intent intent,
) decision.Verdict {
	v.Result = result.Replayed
	if !p.mayLearnMore(r, v) {
		v.Earlier = earlierUse(v, nil)
		return v
	}

	use, err := p.inquire(v.Token.ID, v.Sender)
	hasLapsed := p.ReleaseOn.Always && use.Kind == store.Turn && !p.isRunning(use)
	if hasLapsed {
		err = p.eraseLapsed(claim, use)
	}
	// A nonce that the application itself has marked as used has no marker, and never had one.
	isFreeAgain := hasLapsed || !use.Spent && (!p.Store.Registry || !v.FirstUse.IsZero())
	hasAnswer := use.Answer != nil && (p.ReleaseOn.Always || wasSentBy(v.Sender, use.Ending))

	switch {
	case err != nil && (p.ReleaseOn.Always || v.Sender != nil):
		return refuse(v, result.Refusal{Result: result.StoreUnavailable})
	case err != nil: // It would only have chosen the words of the page.
	case hasAnswer && intent.ifValid == result.Confirm && r.Method == http.MethodPost:
		v.Result = result.Confirm // The click is redirected as any other, and the GET that follows gets the answer.
	case hasAnswer:
		return p.repeated(v, use.Answer)
	case isFreeAgain || p.isRunning(use):
		v.Earlier = decision.StillRunning
		if p.ReleaseOn.Always {
			v.Result = result.InProgress
		}
	default:
		v.Earlier = earlierUse(v, use.Ending)
	}
	return v
}

// decideOnRetry is for a call whose key or id an earlier call has used. It never lets one pass.
func (p *policy) decideOnRetry(v decision.Verdict, claim store.Claim) decision.Verdict {
	first, err := p.inquire(v.Token.ID, v.Sender)
	switch {
	case err != nil:
		return refuse(v, result.Refusal{Result: result.StoreUnavailable})
	case first.Spent && p.IsKeyed() && !isSecretFor(first.Secret, v.Sender.Asks):
		return refuse(v, result.Refusal{Result: result.KeyReused})
	case first.Ending != nil && p.IsWebhook(): // Only a delivery that has succeeded gets an ending.
		v.Result = result.Repeated
		v.Answer = doneBefore()
		return v
	case first.Ending != nil && first.Ending.HasAnswer && first.Answer != nil && wasSentBy(v.Sender, first.Ending):
		return p.repeated(v, first.Answer)
	case first.Ending != nil && first.Ending.Status != 0:
		v.FirstStatus = first.Ending.Status
		return refuse(v, result.Refusal{Result: result.Replayed})
	}

	// The first call got no answer, or its sidecar has died, or it is still running, or it has just been released.
	isOver := first.Spent && !p.seemsToRun(v.Token.ID, first)
	if isOver && p.IsKeyed() {
		return refuse(v, result.Refusal{Result: result.OutcomeUnknown})
	}
	if isOver {
		err = p.releaseIfLapsed(claim, first)
	}
	if err != nil {
		return refuse(v, result.Refusal{Result: result.StoreUnavailable})
	}
	v.Result = result.InProgress
	v.Earlier = decision.StillRunning
	return v
}

// readBody has the proxy read the body of a guarded request. A request that is refused whatever its body holds is
// spared that, so where a signed token is in the URL, a stranger cannot make the proxy hold a body.
func (g *gate) readBody(r *decision.Request) {
	if !r.MoreBody {
		return
	}
	running := g.current.Load()
	found := g.locate(running.config, r)
	p := running.policies[found.Policy]
	if p == nil || p.isProbe(r) {
		return
	}
	isSigned := func() bool {
		_, err := signing.Read(p.Format, found.Token, r.Request)
		return err == nil
	}
	isCallWithBody := errors.Is(found.Err, locate.ErrBodyNotHeld)
	if !isCallWithBody && !p.NeedsBody() && (found.Err != nil || !isSigned()) {
		return
	}

	r.Body, r.MoreBody, r.Fault = r.ReadBody(p.Policy)
	if r.Fault != nil {
		r.Policy = p.Name
	}
}

// refusals gives the zero result, store_unavailable, for any state that it does not list.
var refusals = map[store.State]result.Result{
	store.Spent:   result.Replayed,
	store.Lost:    result.StateLost,
	store.Revoked: result.Revoked,
	store.Unknown: result.Unknown,
}

func refuse(v decision.Verdict, cause error) decision.Verdict {
	refusal := result.RefusalFor(cause)
	v.Result = refusal.Result
	v.Detail = refusal.Detail
	return v
}

// locate leaves the search to internal/locate, unless a mistake in the setup makes it pointless.
func (g *gate) locate(cfg *settings.Config, r *decision.Request) (found locate.Found) {
	var rules *locate.Rules // of the policy that the route names
	named := cfg.Policy(r.Policy)
	if named != nil {
		rules = &named.Rules
	}

	switch {
	case r.Fault != nil:
		found = locate.Found{Policy: cmp.Or(r.Policy, cfg.Site.First().Name), Err: r.Fault}
	case named == nil && (r.Policy != "" || r.Purpose != decision.Admit):
		found = locate.Found{Policy: cmp.Or(r.Policy, cfg.Site.First().Name), Err: locate.ErrMissing}
	case r.Purpose != decision.Admit:
		found = cfg.Site.FindInCall(r.Request, rules)
	case named == nil && cfg.SiteFault != "":
		refusal := g.advice.Refuse("The /site/ routes cannot choose a policy: " + cfg.SiteFault + ".")
		found = locate.Found{Policy: cfg.Site.First().Name, Err: refusal}
	default:
		found = cfg.Site.Find(r.Request, rules)
	}

	chosen := cfg.Policy(found.Policy)
	switch {
	case chosen != nil && chosen.IsCall() && !r.InProxy():
		found.Err = g.advice.Refuse("Policy " + chosen.Name + " needs a request's body and its answer, " +
			"which only oncegate's proxy sees. Send these requests through it.")
	case chosen == nil || r.Purpose != decision.Admit:
	case chosen.SpendOn == settings.SpendOnConfirm && r.GatewayWithoutPages != "":
		found.Err = g.advice.Refuse(r.GatewayWithoutPages + " cannot show the page that spend_on: confirm needs.")
	case !r.InProxy() && chosen.TakesTokenFromBody():
		found.Err = g.advice.Refuse("A gateway does not send the body, in which policy " + chosen.Name +
			" has its token. Send these requests through oncegate's proxy.")
	}
	return found
}

// letsPreflightBy reports a browser's CORS preflight that has no token, which is the application's to answer.
func (p *policy) letsPreflightBy(site *locate.Site, r *decision.Request, found locate.Found) bool {
	return len(p.AllowOrigins) > 0 &&
		r.Purpose == decision.Admit &&
		client.IsPreflight(r.Request) &&
		errors.Is(found.Err, locate.ErrMissing) &&
		site.HasNoToken(r.Request, &p.Rules)
}

// isProbe reports a request that neither uses a token nor passes: a preview, a prefetch, an OPTIONS, and most HEADs.
func (p *policy) isProbe(r *decision.Request) bool {
	if p.IsCall() { // Only programs send those. Slack's even has the name of the one that previews links.
		return false
	}
	if client.DeclaresProbe(r.Header) {
		return true
	}
	headMayLook := r.Purpose == decision.Admit && (p.SpendOn == settings.SpendOnSubmit || p.HeadPasses)
	if r.Method == http.MethodHead && headMayLook {
		return false
	}
	return client.OnlyAsks(r.Method) || client.OnlyAsks(r.OtherMethod)
}

// trustedID is "" for a request id that may be a constant, since all the requests with one id count as one use.
func (g *gate) trustedID(id, token string) string {
	if id == "" || g.gatewayIDs.Trusts(id, token) {
		return id
	}
	g.advice.Warn(
		"the gateway's request id does not look random, so it counts as none, "+
			"and a request that the gateway asks about twice is refused as replayed",
		"End the auth URL with $request_id in nginx, or {http.request.uuid} in Caddy.")
	return ""
}

// intent is what a request does with a token that is valid.
type intent struct {
	onlyLooks bool // it spends nothing
	ifValid   result.Result
	method    string // what the token's method_field must say
	anyMethod bool   // method_field is not checked
}

// intentOf applies spend_on and on_head, which are for a client's request and not for an application's call.
func (p *policy) intentOf(r *decision.Request, found locate.Found, now time.Time) intent {
	isGet := r.Method == http.MethodGet
	isHead := r.Method == http.MethodHead
	followsClick := func() bool { return isGet && client.WasClicked(r.Header, found.Token, now, p.ClockSkew) }

	switch {
	case r.Purpose != decision.Admit:
		return intent{onlyLooks: r.Purpose == decision.Peek, ifValid: result.OK, method: found.Method}
	case p.SpendOn == settings.SpendOnSubmit && (isGet || isHead):
		// This request shows the form, and the token names the method that submits it.
		return intent{onlyLooks: true, ifValid: result.Unspent, anyMethod: true}
	case isHead: // Any HEAD that is no probe has on_head: pass.
		return intent{onlyLooks: true, ifValid: result.Unspent, method: http.MethodGet}
	case p.OnTrial: // It shows no page, so confirm counts as request.
	case p.IsOpaque && client.IsPostByScript(r.Request):
		// Some applications take a script's form at the link itself. It is neither a scanner's request nor a click.
	case p.SpendOn == settings.SpendOnConfirm && !followsClick():
		return intent{onlyLooks: true, ifValid: result.Confirm, method: http.MethodGet}
	}
	return intent{ifValid: result.OK, method: found.Method}
}

// validate checks the size and the age of a token whose signature is valid.
func (p *policy) validate(token signing.Token, r *decision.Request, now time.Time) error {
	validFrom, validUntil := token.Valid(p.MaxAge)
	switch {
	case r.Purpose == decision.Admit && len(token.Payload) > decision.MaxHeaderPayload:
		return result.Refusal{Result: result.TooLarge} // The application would get the payload in a header.
	case validFrom.After(now.Add(p.ClockSkew)):
		return result.Refusal{Result: result.NotYetValid}
	case now.After(validUntil):
		return result.Refusal{Result: result.Expired}
	}
	return nil
}

// checkPathAndMethod compares the request with the token's path_field and method_field.
func (p *policy) checkPathAndMethod(token signing.Token, path string, intent intent) error {
	signedPath := token.Field(p.PathField)
	signedMethod := token.Field(p.MethodField)
	switch {
	case p.PathField != "" && signedPath == "", p.MethodField != "" && signedMethod == "":
		return signing.ErrBadPayload
	case signedPath != "" && signedPath != path:
		return result.Refusal{Result: result.WrongRequest}
	case signedMethod != "" && !intent.anyMethod && !strings.EqualFold(signedMethod, intent.method):
		return result.Refusal{Result: result.WrongRequest}
	}
	return nil
}
