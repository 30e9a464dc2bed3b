package main

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"oncegate/internal/result"
)

const twoPurposes = `format: rails
salt: active_record/signed_id
policies:
  login: {purpose: user/login, max_age: 15m, paths: [/login]}
  file: {purpose: document/file, max_age: 1h, paths: [/download], except_paths: [/download.css]}`

// Rails reads a parameter from the body too, where oncegate does not look. So each path of the view must need a token.
func TestARailsPathIsGuardedWithAnyFormatSuffix(t *testing.T) {
	g := newWorld(t).gate(twoPurposes)
	for path, want := range map[string]int{
		"/download.json": http.StatusUnauthorized, "/download.x/": http.StatusUnauthorized, "/download%2Ejson": http.StatusUnauthorized,
		"/download.css": http.StatusOK, "/downloads.json": http.StatusOK, "/download.json/a": http.StatusOK, "/": http.StatusOK,
	} {
		expect(t, path, site("GET", path).send(g, "").Code, want)
	}
}

// The subject of a signed_id is the record's id, so user 1 and document 1 have the same one.
func TestARailsRevocationStaysWithinItsPurpose(t *testing.T) {
	w := newWorld(t)
	g := w.gate(withAdmin + twoPurposes)
	login, file := g.named("login"), g.named("file")
	old, document := must(login.Format.Sign("1", w.now)), must(file.Format.Sign("1", w.now))
	expect(t, "revoking", g.admin("POST /admin/revoke/login", `{"subject": "1", "wait": false}`).Code, http.StatusNoContent)
	w.wait(5 * time.Second)
	expect(t, "the user's old link", login.use(old), result.Revoked)
	expect(t, "their new link", login.use(must(login.Format.Sign("1", w.now))), result.OK)
	expect(t, "the document's link", file.use(document), result.OK)
}

func TestLifetimesThatDifferUnderOneKeyDrawAWarning(t *testing.T) {
	const policies = "\npolicies: {a: {paths: [/a], max_age: 15m}, b: {paths: [/b], max_age: 1h}}"
	expectIn(t, fmt.Sprint(must(load(t, "secret: s\nformat: laravel"+policies)).Warnings), "a and b", "45m0s")
	for _, yaml := range []string{"secret: s\nsalt: a" + policies, "secret: s\n" + twoPurposes} {
		expect(t, yaml, len(must(load(t, yaml)).Warnings), 0)
	}
}
