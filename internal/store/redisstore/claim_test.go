package redisstore

import (
	"testing"
	"time"

	"oncegate/internal/store"
)

var (
	fenced  = &store.Seen{Guard: store.Guard{Notes: store.Notes{Fences: []store.Fence{{LostAt: noon.UnixMilli()}}}}}
	waiting = &store.Seen{Guard: store.Guard{GraceUntil: noon.UnixMilli() + 1}}
)

func TestAClaimWritesAtOnceUnlessItMayBeRefused(t *testing.T) {
	for name, c := range map[string]struct {
		claim  store.Claim
		latest *store.Seen
		want   action
	}{
		"a first use":            {store.Claim{}, &store.Seen{}, writeMarker},
		"a peek":                 {store.Claim{Peek: true}, &store.Seen{}, readMarker},
		"before any answer":      {store.Claim{}, nil, readMarker},
		"in a grace period":      {store.Claim{}, waiting, readMarker},
		"behind the fence":       {store.Claim{IssuedAt: noon}, fenced, readMarker},
		"issued after the fence": {store.Claim{IssuedAt: noon.Add(time.Second)}, fenced, writeMarker},
	} {
		if got := firstAction(&c.claim, c.latest, noon); got != c.want {
			t.Errorf("%s: got action %d, want %d", name, got, c.want)
		}
	}
}

func TestWhatAClaimDoesNext(t *testing.T) {
	answer := func(state store.State, erase bool) move {
		return move{outcome: store.Outcome{State: state}, erase: erase}
	}
	window := store.Terms{Window: time.Minute}
	spent := func(terms store.Terms) move {
		return move{outcome: store.Outcome{State: store.Spent, FirstUse: noon, Terms: terms}}
	}
	pass, read, write := answer(store.Fresh, false), move{action: readMarker}, move{action: writeMarker}
	sent, created := writes{sent: true}, writes{sent: true, created: true}
	shorter := lifetimes{{"s", time.Second}: noon.Unix()}
	for name, c := range map[string]struct {
		claim     store.Claim
		writes    writes
		reply     reply
		unmatched bool
		want      move
	}{
		"a first use":                  {writes: created, reply: reply{marker: markerCreated}, want: pass},
		"a write that was too late":    {writes: sent, reply: reply{marker: markerUnread}, want: read},
		"its own write, sent twice":    {writes: sent, reply: reply{marker: markerOurs}, want: pass},
		"a replay":                     {writes: sent, reply: reply{marker: markerTaken, firstUse: noon}, want: spent(store.Terms{})},
		"a gateway's repeat":           {reply: reply{marker: markerRepeated}, want: move{action: keepMarker}},
		"the same, once kept":          {reply: reply{marker: markerRepeated, kept: true}, want: move{outcome: store.Outcome{State: store.Fresh, AskedBefore: true}}},
		"a repeat in the window":       {claim: store.Claim{Terms: window}, reply: reply{marker: markerTaken, firstUse: noon, terms: window}, want: move{action: keepMarker}},
		"that too, once kept":          {claim: store.Claim{Terms: window}, reply: reply{marker: markerTaken, firstUse: noon, terms: window, kept: true}, want: spent(window)},
		"a single use, under a window": {claim: store.Claim{Terms: window}, reply: reply{marker: markerTaken, firstUse: noon}, want: spent(store.Terms{})},
		"another program's marker":     {reply: reply{marker: markerTaken}, want: answer(store.Spent, false)},
		"a read that finds none":       {reply: reply{marker: markerAbsent}, want: write},
		"a peek that finds none":       {claim: store.Claim{Peek: true}, reply: reply{marker: markerAbsent}, want: pass},

		"a guard from a later read":  {writes: created, reply: reply{marker: markerCreated}, unmatched: true, want: read},
		"the same, on_loss: allow":   {claim: store.Claim{IgnoreFence: true}, reply: reply{marker: markerCreated, guard: fenced}, unmatched: true, want: pass},
		"a new fence":                {writes: created, reply: reply{marker: markerCreated, guard: fenced}, want: answer(store.Lost, true)},
		"the same, its reply lost":   {writes: sent, reply: reply{marker: markerOurs, guard: fenced}, want: answer(store.Lost, true)},
		"the same, for an extra use": {claim: store.Claim{ExtraUses: 1}, writes: sent, reply: reply{marker: markerOurs, guard: fenced}, want: answer(store.Lost, true)},
		"a known fence":              {reply: reply{marker: markerAbsent, guard: fenced}, want: answer(store.Lost, false)},
		"a replay behind the fence":  {reply: reply{marker: markerTaken, firstUse: noon, guard: fenced}, want: spent(store.Terms{})},
		"a grace period":             {reply: reply{marker: markerAbsent, guard: waiting}, want: move{err: store.ErrGracePeriod}},
		"the same, after a write":    {writes: created, reply: reply{marker: markerCreated, guard: waiting}, want: move{err: store.ErrErased, erase: true}},

		"a key's first cutoffs": {writes: created, reply: reply{marker: markerCreated, incomplete: true}, want: read},
		"a revocation":          {writes: created, reply: reply{marker: markerCreated, cutoffs: store.Cutoffs{Revoked: true}}, want: answer(store.Revoked, true)},
		"a deleted cutoff":      {reply: reply{marker: markerAbsent, cutoffs: store.Cutoffs{Forgotten: true}}, want: move{outcome: store.Outcome{State: store.Lost, Outlived: true}}},
		"a raised max_age":      {reply: reply{marker: markerAbsent, lifetimes: shorter}, want: move{outcome: store.Outcome{State: store.Lost, Outlived: true}}},
	} {
		c.claim.Signer, c.claim.IssuedAt, c.claim.MaxAge = "s", noon.Add(-time.Minute), time.Hour
		if c.reply.guardMatched = !c.unmatched; c.reply.guard == nil {
			c.reply.guard = &store.Seen{}
		}
		if got := nextMove(&c.claim, c.writes, c.reply, noon); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
