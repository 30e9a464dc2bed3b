package main

import (
	"fmt"
	"testing"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/settings"
)

func TestAReloadMovesTheUpstreamAndCannotRemoveIt(t *testing.T) {
	p, other := startProxied(t, "paths: [/link]"), startProxied(t, "")
	p.Ask("GET /")
	reload := func(to settings.Proxy) error {
		cfg := *p.Config()
		cfg.Proxy = to
		return p.Reload(t.Context(), func() (*settings.Config, error) { return &cfg, nil })
	}
	expect.Equal(t, "reload", reload(other.Config().Proxy), nil)
	p.Ask("GET /")
	expect.Equal(t, "requests to each", fmt.Sprint(len(p.Visits()), len(other.Visits())), "1 1")
	expect.In(t, fmt.Sprint(reload(settings.Proxy{})), "upstream needs a restart")
}

func TestARequestThatOutlastsAReloadIsStillReleased(t *testing.T) {
	for name, policies := range map[string]string{"a policy that stays": "{default: {}}", "one that is removed": "{other: {}}"} {
		const both = "release_on: [500]\nstore_timeout: 20s\n"
		p := &proxied{}
		p.Hook = func() {
			next := expect.Must(load(t, both+"upstream: http://a\nsecret: "+testSecret+"\npolicies: "+policies,
				"--store", p.byDefault().Store.Label, "--state-dir", p.Config().StateDir))
			expect.Equal(t, "the reload", p.Reload(t.Context(), func() (*settings.Config, error) { return next, nil }), nil)
		}
		token := p.start(t, both).byDefault().fresh()
		expect.Equal(t, "status", p.Ask("GET /?token="+token, "Do-Status: 500").Status, 500)
		expect.Equal(t, name, p.named(p.Config().Policies[0].Name).peek(token), result.OK)
	}
}

func TestAPolicyThatAReloadHasJustRemovedRefuses(t *testing.T) {
	p := newWorld(t).policy("")
	for _, purpose := range []decision.Purpose{decision.Admit, decision.Verify} {
		r := decision.Request{Request: client.Request{Method: "GET", URI: "/?token=" + p.fresh()}, Purpose: purpose, Policy: "gone"}
		expect.Equal(t, "the result", p.gate.Decide(r).Result, result.StoreUnavailable)
	}
}
