package e2e

import (
	"fmt"
	"net/url"
	"os/exec"
	"strings"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// script runs a program of testdata, and returns the lines that it printed.
func script(t *testing.T, interpreter string, probe []string, args ...string) []string {
	t.Helper()
	path := testserver.Program(t, interpreter)
	if exec.Command(path, probe...).Run() != nil {
		testserver.Missing(t, "the framework for "+interpreter)
	}
	output, err := exec.Command(path, args...).Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", args, err, output)
	}
	return strings.Split(strings.TrimSuffix(string(output), "\n"), "\n")
}

func laravel(t *testing.T, args ...string) []string {
	return script(t, "php", []string{"-r", `require "Illuminate/Routing/autoload.php";`}, append([]string{"testdata/laravel_app.php"}, args...)...)
}

func rails(t *testing.T, expressions ...string) []string {
	return script(t, "ruby", []string{"-e", `%w[railties activerecord sqlite3].each { |name| gem name }`}, append([]string{"testdata/rails_app.rb"}, expressions...)...)
}

var laravelSettings = []string{"format=laravel", "secret=base64:cHJlZGljdGFibGUtc2VjcmV0LW9mLTMyLWJ5dGVzISE=", "paths=/login/{name}"}

func TestALaravelLinkPassesOnceBehindEveryGateway(t *testing.T) {
	behindEveryGateway(t, func(t *testing.T, s *site) {
		uri := strings.TrimPrefix(laravel(t, "sign", "absolute", "1800")[0], "https://site.test")
		for _, prefix := range []string{"/login/b/index.php", "/INDEX.PHP/index.php", "/a/INDEX.PHP"} {
			expect.Equal(t, "the path behind "+prefix, s.get(prefix+uri).result(), "bad_signature")
		}
		expect.Equal(t, "an added parameter", s.get(uri+"&admin=1").result(), "bad_signature")
		if answer := s.get(strings.ReplaceAll(uri, "&", "&amp;")); answer.status != 200 {
			t.Fatalf("as copied out of HTML: %s", answer.body)
		}
		expect.Equal(t, "subject", s.seen()[0].Header.Get("X-Token-Subject"), "7")
		expect.Equal(t, "again", s.get(uri).result(), "replayed")
		if s.gateway == s.sidecar.Process {
			expect.Equal(t, "what the proxy handed on", s.seen()[0].RequestURI, uri)
		}

		other := strings.TrimPrefix(laravel(t, "sign", "absolute", "1800", "https://other.test")[0], "https://other.test")
		expect.Equal(t, "a link of another host", s.get(other, "X-Forwarded-Host: other.test", "X-Forwarded-Proto: https").result(), "bad_signature")
		reusable := strings.TrimPrefix(s.sidecar.run(0, "sign", "/unsubscribe"), "https://site.test")
		expect.Equal(t, "a link that is not listed", fmt.Sprint(s.get(reusable).status, s.get(reusable).status), "200 200")
	}, append(laravelSettings, "base_url=https://site.test")...)
}

func TestNoSpellingThatLaravelAcceptsPassesAgain(t *testing.T) {
	t.Parallel()
	for mode, base := range map[string]string{"absolute": "https://site.test", "relative": ""} {
		c := newSetup(t, laravelSettings...).with("base_url=" + base).start()
		link := laravel(t, "sign", mode, "1800")[0]
		expect.Equal(t, "first use", c.spend(link), "ok")
		path, query, _ := strings.Cut(strings.TrimPrefix(link, base), "?")
		query, mac, _ := strings.Cut(query, "&signature=")
		var spellings []string
		for _, p := range []string{path, path + "//", "/" + path, "/index.php" + path, "/Index.PHP" + path, "/%69ndex%2Ephp/" + path, "/index.php" + path[1:], "/x/.." + path, strings.ToUpper(path)} {
			for _, q := range []string{
				"Q&signature=S", "signature=S&Q", "&&Q&signature=S", "signature=x&Q&signature=S", "Q&signature=S&signature=S", "Q??&signature=S", "Q&signature=S#a", "signature=x#&Q&signature=S",
				"Q&signature=+S%0A", "Q&signature=%" + fmt.Sprintf("%x", mac[0]) + mac[1:], "Q&signature=S&", "Q&signature=" + strings.ToUpper(mac),
			} {
				spellings = append(spellings, p+"?"+strings.NewReplacer("Q", query, "S", mac).Replace(q))
			}
		}
		accepted := 0
		for i, answer := range laravel(t, append([]string{"accepts", mode}, spellings...)...) {
			viaGateway := send("GET", "http://"+c.address+"/site/traefik", "", "X-Forwarded-Method: GET", "X-Forwarded-Uri: "+spellings[i]).result()
			if got := c.spend(spellings[i]); got == "ok" || answer == "1" && (got != "replayed" || viaGateway != "replayed") {
				t.Errorf("%s %s: Laravel says %s, and oncegate %s and %s", mode, spellings[i], answer, got, viaGateway)
			}
			accepted += strings.Count(answer, "1")
		}
		t.Logf("%s: Laravel accepts %d of %d", mode, accepted, len(spellings))
		expect.Equal(t, "Laravel accepts several", accepted > 10, true)

		for _, payload := range []string{"/login/é b?user_id=7&note=a%2Bb+c", `{"path": "/login/a/", "user_id": 7}`} {
			signed := c.run(0, "sign", payload)
			expect.Equal(t, "Laravel accepts "+signed, laravel(t, "accepts", mode, strings.TrimPrefix(signed, base))[0], "1")
			expect.In(t, c.run(0, "inspect", signed), "subject:  7")
		}
		expect.In(t, c.run(1, "inspect", laravel(t, "sign", mode, "7200")[0]), "not_yet_valid", "real lifetime")
		expect.In(t, c.get("/verify?token="+url.QueryEscape(laravel(t, "sign", mode, "0")[0])).body, "bad_payload", "no expiry")
	}
}

func TestRailsTokensPassOnce(t *testing.T) {
	t.Parallel()
	s, _ := withFile(t, "secret: "+secret+`
format: rails
key_derivation: pbkdf2-sha1
max_age: 15m
policies:
  login: {salt: active_record/signed_id, algorithm: sha256, purpose: user/login, paths: [/login]}
  reset: {salt: active_record/signed_id, algorithm: sha256, purpose: user/reset, paths: [/reset]}
  default: {salt: invite}`)
	c := s.start()
	ask := func(path, token string) reply {
		return send("GET", "http://"+c.address+"/site/traefik", "", "X-Forwarded-Method: GET", "X-Forwarded-Uri: "+path+"?token="+url.QueryEscape(token))
	}
	made := rails(t, "user.signed_id(purpose: :login, expires_in: 900)", "verifier.generate({user_id: 7}, expires_in: 900)",
		`Rails.application.message_verifier("invite").generate(7, expires_in: 900)`, "user.signed_id(purpose: :login)")
	token := made[0]
	expect.In(t, ask("/reset", token).body, "bad_payload", "its purpose is")
	expect.Equal(t, "with its own purpose", ask("/fr/login", token).header.Get("X-Token-Subject"), "7")
	expect.Equal(t, "a verifier's token", race(made[1], 2, c), "map[ok:1 replayed:1]")
	expect.In(t, c.get("/verify?token="+url.QueryEscape(made[2])).body, "bad_payload", "Marshal")
	expect.In(t, ask("/login", made[3]).body, "bad_payload", "no expiry")

	var questions []string
	spellings := []string{token, token + "--", token + "--x--y", token + "--" + strings.Repeat("x", 9000), token + "-", token + " ", strings.ToUpper(token)}
	for _, spelling := range spellings {
		questions = append(questions, fmt.Sprintf("User.find_signed(%q, purpose: :login)&.id", spelling))
	}
	answers := rails(t, append(questions,
		fmt.Sprintf("User.find_signed(%q, purpose: :login)&.id", s.run(0, "sign", "--policy", "login", "7")),
		fmt.Sprintf(`verifier.verify(%q)["text"]`, s.run(0, "sign", `{"text": "é"}`)))...)
	expect.Equal(t, "what Rails accepts, and then reads in oncegate's tokens", strings.Join(answers, ","), "7,7,7,7,,,,7,é")
	for i, spelling := range spellings {
		if listed, elsewhere := ask("/login", spelling).status, ask("/fr/login", spelling).status; listed == 200 || answers[i] != "" && elsewhere == 200 {
			t.Errorf("spelling %d passed: %d, %d", i, listed, elsewhere)
		}
	}
}
