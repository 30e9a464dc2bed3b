package e2e

// These tests put each recipe in front of its real package.

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/signing"
	"oncegate/internal/testserver"
	"oncegate/recipes"
)

const (
	racers       = 10
	goodPassword = "long enough 1"
)

// howMany is small by default, and a variable can raise it for the manual's figures.
func howMany(variable string, byDefault int) int {
	return expect.Must(strconv.Atoi(cmp.Or(os.Getenv(variable), strconv.Itoa(byDefault))))
}

func TestEveryRecipeHasARealPackage(t *testing.T) {
	for _, recipe := range recipes.All() {
		isTested := slices.ContainsFunc(realPackages, func(p realPackage) bool { return p.recipe == recipe.Name })
		isOfAFormat := slices.Contains(signing.FormatNames(), recipe.Name) && !strings.Contains(recipe.Text, "token_from")
		expect.Equal(t, recipe.Name, isTested || isOfAFormat, true)
	}
}

var linkChecks = []struct {
	name string
	do   func(*packageSite, packageLink)
}{
	{"a race", (*packageSite).checkRace},
	{"a race in many spellings", (*packageSite).checkSpeltRace},
	{"forms that were opened later", (*packageSite).checkLaterForms},
	{"a scanner", (*packageSite).checkScanner},
	{"a rejected form", (*packageSite).checkRejectedForm},
	{"an expired link", (*packageSite).checkExpiredLink},
	{"inspect", (*packageSite).checkInspect},
}

func TestARecipeGuardsItsPackage(t *testing.T) {
	t.Parallel()
	for _, p := range realPackages {
		t.Run(p.recipe, func(t *testing.T) { // one at a time, since a race needs the cores
			s := startPackage(t, p)
			run := func(name string, check func(*packageSite)) {
				t.Run(name, func(t *testing.T) {
					inner := *s
					inner.t = t
					check(&inner)
				})
			}
			run("other pages", (*packageSite).checkOtherPages)
			for _, l := range p.links {
				if !strings.Contains(s.version, l.scriptSince) {
					l.script = nil
				}
				for _, check := range linkChecks {
					run(l.kind+": "+check.name, func(s *packageSite) { check.do(s, l) })
				}
			}
			run("invented tokens", (*packageSite).checkInventedTokens)
		})
	}
}

// atOnce lets each racer get ready, and then has all of them take their last step together.
func atOnce(getReady func(racer int) (lastStep func())) {
	var ready, done sync.WaitGroup
	ready.Add(racers)
	for racer := range racers {
		done.Go(func() {
			lastStep := getReady(racer)
			ready.Done()
			ready.Wait()
			lastStep()
		})
	}
	done.Wait()
}

// spelling changes a URI or a body that holds a token. Racer 0 leaves it as it is.
type spelling func(racer int, text, token string) string

func asMailed(_ int, text, _ string) string { return text }

// raceBrowsers gives the link to ten browsers, each with a password of its own.
func (s *packageSite) raceBrowsers(address string, l packageLink, spell spelling) (actions int) {
	m := s.mail(address, l, "")
	atOnce(func(racer int) func() {
		v, link := l.owner(address, m), spell(racer, m.Link, m.token)
		if l.hasForm {
			action, form := v.open(link).filledForm(fmt.Sprint(goodPassword, racer))
			return func() { v.request("POST", cmp.Or(action, "/"), form) }
		}
		if address == s.guarded && !l.needsSignIn && v.step("HEAD", link, "").result() == "probe" {
			v.step("GET", link, "")
			v.step("POST", link, "") // This is the click, whose redirect is the last step.
		}
		return func() { v.request("GET", link, "") }
	})
	return s.actions(m)
}

// raceOneForm sends the form of one browser ten times.
func (s *packageSite) raceOneForm(address string, l packageLink, spell spelling) (actions int) {
	m := s.mail(address, l, "")
	v := l.owner(address, m)
	page := v.open(m.Link)
	atOnce(func(racer int) func() {
		action, form := page.filledForm(fmt.Sprint(goodPassword, racer))
		return func() { v.request("POST", spell(racer, action, m.token), spell(racer, form, m.token)) }
	})
	return s.actions(m)
}

func (s *packageSite) raceScripts(address string, l packageLink, spell spelling) (actions int) {
	m := s.mail(address, l, "")
	var answers [racers]reply
	atOnce(func(racer int) func() {
		v := l.owner(address, m)
		c := l.script(v, m, fmt.Sprint(goodPassword, racer))
		c.uri = spell(racer, c.uri, m.token)
		if fields, isJSON := c.body.(map[string]string); isJSON {
			c.body = json.RawMessage(spell(racer, string(expect.Must(json.Marshal(fields))), m.token))
		}
		return func() { answers[racer] = v.call(c) }
	})
	// Without always, a script does not wait for a misspelt request that holds the token for a moment. It tries again.
	if answers[0].result() == "replayed" {
		v := l.owner(address, m)
		v.call(l.script(v, m, goodPassword))
	}
	return s.actions(m)
}

type linkRace func(address string, l packageLink, spell spelling) (actions int)

// races has first the way in which most people use the link.
func (s *packageSite) races(l packageLink) (races []linkRace) {
	if l.hasForm || l.script == nil {
		races = append(races, s.raceBrowsers)
	}
	if l.hasForm {
		races = append(races, s.raceOneForm)
	}
	if l.script != nil {
		races = append(races, s.raceScripts)
	}
	return races
}

// checkRace logs a row of the table in docs/how-it-works/evidence.md. How many win without oncegate is a matter of timing.
func (s *packageSite) checkRace(l packageLink) {
	race := s.races(l)[0]
	var alone, guarded []int
	for range howMany("RACES", 1) {
		alone = append(alone, race(s.alone, l, asMailed))
		guarded = append(guarded, race(s.guarded, l, asMailed))
	}
	slices.Sort(alone)
	s.t.Logf("| %s | %s | %s | without oncegate %v | with it %v |", s.recipe, s.version, l.kind, alone, guarded)
	expect.Equal(s.t, "some racer wins without oncegate", alone[0] > 0, true)
	expect.Equal(s.t, "winners with it", fmt.Sprint(slices.Compact(guarded)), "[1]")
}

var (
	lastSegment       = regexp.MustCompile(`^([^?]*?)/?(\?|$)`)
	beforeLastSegment = regexp.MustCompile(`^(/[^?]*)/([^/?])`)
	uidOfDjango       = regexp.MustCompile(`(/reset/[\w-]+?)(/[0-9a-z]+-)`)
)

// pathSpellings are what some framework routes to the same view, and tokenSpellings what some package takes for the token.
var (
	pathSpellings = []func(uri string) string{
		func(uri string) string { return fmt.Sprintf("/%%%02x%s", uri[1], uri[2:]) },
		func(uri string) string { return "/" + strings.Replace(uri[1:], "/", "//", 1) },
		func(uri string) string { return "/index.php" + uri },
		func(uri string) string { return "/x/.." + uri },
		func(uri string) string { return "//x" + uri },
		func(uri string) string { return beforeLastSegment.ReplaceAllString(uri, "$1//../$2") },
		func(uri string) string { return beforeLastSegment.ReplaceAllString(uri, "$1/x//%2e./../$2") },
		func(uri string) string { return beforeLastSegment.ReplaceAllString(uri, "$1/./$2") },
		func(uri string) string { return beforeLastSegment.ReplaceAllString(uri, "$1%2F$2") },
		func(uri string) string { return lastSegment.ReplaceAllString(uri, "$1;a$2") },
		func(uri string) string { return lastSegment.ReplaceAllString(uri, "$1/%0A$2") },
		func(uri string) string { return lastSegment.ReplaceAllString(uri, "$1%20$2") },
		func(uri string) string { return strings.ToUpper(uri[:3]) + uri[3:] },
		func(uri string) string { return lastSegment.ReplaceAllString(uri, "$1$2") },
		func(uri string) string { return lastSegment.ReplaceAllString(uri, "$1/$2") },
		func(uri string) string { return lastSegment.ReplaceAllString(uri, "$1.json$2") },
		func(uri string) string { return lastSegment.ReplaceAllString(uri, "$1.html/$2") },
		func(uri string) string { return withOption(uri, "a=1") },
		func(uri string) string { return uidOfDjango.ReplaceAllString(uri, "$1==$2") },
		func(uri string) string { return strings.Replace(uri, "/key/", "/key/0", 1) },
		func(uri string) string { return strings.NewReplacer("?", "?%5B", "token=", "token%5D=").Replace(uri) },
	}
	tokenSpellings = []func(token string) string{
		func(token string) string { return fmt.Sprintf("%%%02x%s", token[0], token[1:]) },
		func(token string) string { return fmt.Sprintf(`\u%04x%s`, token[0], token[1:]) },
		func(token string) string { return token + "%20" },
		func(token string) string { return token + "=" },
		func(token string) string { return token[:len(token)-1] + string(token[len(token)-1]+1) },
		strings.ToUpper,
	}
)

// speltFrom gives the nine other racers the spellings from that number on.
func speltFrom(first int) spelling {
	return func(racer int, text, token string) string {
		n := first + racer - 1
		switch {
		case racer == 0:
		case n >= len(pathSpellings):
			return strings.Replace(text, token, tokenSpellings[n-len(pathSpellings)](token), 1)
		case strings.HasPrefix(text, "/"):
			return pathSpellings[n](text)
		}
		return text
	}
}

func (s *packageSite) checkSpeltRace(l packageLink) {
	for i, race := range s.races(l) {
		for first := 0; first < len(pathSpellings)+len(tokenSpellings); first += racers - 1 {
			expect.Equal(s.t, fmt.Sprintf("winners of race %d, from spelling %d", i, first), race(s.guarded, l, speltFrom(first)), 1)
		}
	}
}

// checkLaterForms lets the clock move on, since a form may post a token that was signed again for it.
func (s *packageSite) checkLaterForms(l packageLink) {
	if !l.hasForm {
		s.t.Skip("this link has no form")
	}
	m := s.mail(s.guarded, l, "") // It grows older during the race.
	inThreeSeconds := func(racer int, text, _ string) string {
		time.Sleep(time.Duration(racer%3) * time.Second)
		return text
	}
	expect.Equal(s.t, "winners", s.raceBrowsers(s.guarded, l, inThreeSeconds), 1)

	v := l.owner(s.guarded, m)
	action, form := v.open(m.Link).filledForm(goodPassword)
	first, second := v.request("POST", action, form), v.request("POST", action, form)
	expect.Equal(s.t, "a second click", fmt.Sprint(second.status, second.result()), fmt.Sprint(first.status, "repeated"))
	expect.Equal(s.t, "actions of two clicks", s.actions(m), 1)
}

func (s *packageSite) checkScanner(l packageLink) {
	m := s.mail(s.guarded, l, "")
	link := "http://" + s.guarded + m.Link
	send("HEAD", link, "")
	send("GET", link, "")
	send("GET", link, "", "Accept: application/json")
	send("GET", link, "", "User-Agent: Slackbot-LinkExpanding 1.0")
	for _, spell := range pathSpellings { // A spelling that slipped past oncegate would get no button.
		newVisitor(s.guarded).get(spell(m.Link))
	}
	newVisitor(s.guarded).get(m.Link) // Many scanners run a browser, and follow its redirects.
	expect.Equal(s.t, "actions of the scanners", s.actions(m), 0)

	v := newVisitor(s.guarded)
	if l.needsSignIn { // The link leads to the login page, and that back to the link.
		v.submit(v.get(m.Link), m.User)
	} else {
		l.use(v, m, goodPassword)
	}
	expect.Equal(s.t, "actions of the owner", s.actions(m), 1)
	l.use(l.owner(s.guarded, m), m, "another password")
	expect.Equal(s.t, "actions after a later use", s.actions(m), 1)
}

func (s *packageSite) checkRejectedForm(l packageLink) {
	const tries = 11 // more than max_releases
	if l.hasForm && l.takesPassword {
		m := s.mail(s.guarded, l, "")
		v := l.owner(s.guarded, m)
		page := v.open(m.Link)
		for try := range tries {
			action, form := page.filledForm(fmt.Sprint("a", try))
			expect.Equal(s.t, "a short password is the site's to refuse", v.step("POST", action, form).result(), "")
		}
		expect.Equal(s.t, "actions of the rejected forms", s.actions(m), 0)
		v.submit(page, goodPassword)
		expect.Equal(s.t, "actions of the browser", s.actions(m), 1)
	}
	if l.script != nil && l.takesPassword {
		m := s.mail(s.guarded, l, "")
		v := l.owner(s.guarded, m)
		for range tries {
			rejected := v.call(l.script(v, m, "a"))
			expect.Equal(s.t, "the site refuses a short password: "+rejected.body, rejected.status/100 == 4 && rejected.result() == "", true)
		}
		v.call(l.script(v, m, goodPassword))
		expect.Equal(s.t, "actions of the script", s.actions(m), 1)
	}
	if !l.takesPassword {
		s.t.Skip("this link has no form that could be rejected")
	}
}

func (s *packageSite) checkExpiredLink(l packageLink) {
	if l.expired == "" {
		s.t.Skip("this link never expires")
	}
	var statuses []int
	for _, address := range []string{s.alone, s.guarded} {
		m := s.mail(address, l, "&expired=1")
		answer := l.use(l.owner(address, m), m, goodPassword)
		expect.In(s.t, answer.body, l.expired)
		expect.Equal(s.t, "actions", s.actions(m), 0)
		statuses = append(statuses, answer.status)
	}
	expect.Equal(s.t, "the status with oncegate", statuses[1], statuses[0])
}

func (s *packageSite) checkInspect(l packageLink) {
	link := "https://example.com" + s.mail(s.guarded, l, "").Link
	own := s.sidecar.run(0, "inspect", link)
	expect.In(s.t, own, "policy:   "+s.recipe, "state:    unspent")
	expect.Equal(s.t, "a recipe is named though a policy takes the link", strings.Contains(own, "recipe:"), false)

	for _, moved := range []string{link, strings.Replace(link, ".com/", ".com/fr/", 1)} {
		other := newSetup(s.t, "salt=other", "paths=/other").run(1, "inspect", moved)
		expect.Equal(s.t, "recipes for "+moved, fmt.Sprint(regexp.MustCompile(`oncegate init \S+`).FindAllString(other, -1)), "[oncegate init "+s.recipe+"]")
	}
}

func (s *packageSite) checkOtherPages() {
	outcome := func(page shown) string { return fmt.Sprint(page.status, " ", page.uri, " ", page.result()) }
	for _, page := range s.pages {
		alone := newVisitor(s.alone).get(page)
		expect.Equal(s.t, page, outcome(newVisitor(s.guarded).get(page)), outcome(alone))
		expect.Equal(s.t, page+" is no fault", alone.status < 500, true)
	}
	if s.mailPage == "" {
		return
	}
	askForMail := func(address string) shown {
		v := newVisitor(address)
		return v.submit(v.get(s.mailPage), s.mail(address, s.links[0], "").User)
	}
	alone := askForMail(s.alone)
	expect.Equal(s.t, "asking for a mail", outcome(askForMail(s.guarded)), outcome(alone))
	expect.Equal(s.t, "its status", alone.status, 200)
}

// checkInventedTokens wants the store to gain no marker, so that no number of such tokens could fill it.
func (s *packageSite) checkInventedTokens() {
	markers := func() (count int) {
		for _, key := range s.redis.Client.Keys(s.t.Context(), "*").Val() {
			if !strings.Contains(key, "oncegate:") {
				count++
			}
		}
		return count
	}
	before, perLink := markers(), howMany("INVENTED_TOKENS", 120)/len(s.links)+1
	for _, l := range s.links {
		m := s.mail(s.guarded, l, "")
		var sent atomic.Int32
		var senders sync.WaitGroup
		for sender := range uint64(4) {
			senders.Go(func() {
				random, v := rand.New(rand.NewPCG(sender, 0)), l.owner(s.guarded, m) //nolint:gosec // It is seeded on purpose.
				for n := int(sent.Add(1)); n <= perLink; n = int(sent.Add(1)) {
					l.sendInvented(v, m.invented(random), n)
				}
			})
		}
		senders.Wait()
		testserver.Eventually(s.t, "the invented tokens to leave nothing", func() bool { return markers() == before })

		honest := s.mail(s.guarded, l, "")
		l.use(l.owner(s.guarded, honest), honest, goodPassword)
		expect.Equal(s.t, l.kind+": actions of an honest link", s.actions(honest), 1)
		before = markers()
	}
	s.t.Logf("%d tokens for each link; the shares of max_stored add up to %.2f", perLink, s.sidecar.metric("stored_ratio"))
}

// invented changes a part of the token, with letters that every package's tokens may have.
func (m mailed) invented(random *rand.Rand) mailed {
	token := []byte(m.token)
	for i := len(token) - 16; i < len(token)-2; i++ {
		token[i] = "abcdef"[random.IntN(6)]
	}
	return mailed{Link: strings.Replace(m.Link, m.token, string(token), 1), User: "nobody@example.com", token: string(token)}
}

// sendInvented takes the shortest way to a claim. Some of its paths are ones that the site answers with a 404.
func (l packageLink) sendInvented(v *visitor, m mailed, n int) {
	if l.script != nil && l.scriptSince == "" {
		v.call(l.script(v, m, goodPassword))
		return
	}
	if n%10 == 0 {
		m.Link = "/index.php" + m.Link
	}
	stranger := &visitor{address: v.address, cookies: maps.Clone(v.cookies)}
	if l.sessionForm != "" && n%2 == 1 {
		for _, method := range []string{"GET", "POST"} { // Django's answer removes the cookie.
			stranger.cookies["sessionid"] = m.token[len(m.token)-32:]
			stranger.step(method, l.sessionForm, "")
		}
		return
	}
	if stranger.step("GET", m.Link, "").result() == "confirm" {
		stranger.step("POST", m.Link, "")
		stranger.step("GET", m.Link, "")
	}
}

func startDjangoRegistration(t *testing.T) *packageSite {
	isIt := func(p realPackage) bool { return p.recipe == "django-registration" }
	return startPackage(t, realPackages[slices.IndexFunc(realPackages, isIt)])
}

// django-registration answers every failure with a 200.
func TestAFailedActivationLeavesTheLinkUnspent(t *testing.T) {
	t.Parallel()
	s := startDjangoRegistration(t)
	m := s.mail(s.guarded, s.links[0], "")
	misspelt := newVisitor(s.guarded).open(strings.TrimSuffix(m.Link, "/") + ".html/")
	expect.In(t, misspelt.body, "invalid")
	newVisitor(s.guarded).open(m.Link)
	expect.Equal(t, "activations", s.actions(m), 1)

	expired := s.mail(s.guarded, s.links[0], "&expired=1")
	for range 2 {
		expect.In(t, newVisitor(s.guarded).open(expired.Link).body, s.links[0].expired)
	}
}

func TestABannedAccountStaysBanned(t *testing.T) {
	t.Parallel()
	s := startDjangoRegistration(t)
	m := s.mail(s.guarded, s.links[0], "")
	newVisitor(s.guarded).open(m.Link)
	send("GET", "http://"+s.alone+"/test/ban?user="+m.User, "")
	expect.Equal(t, "the link after a ban", newVisitor(s.guarded).open(m.Link).result(), "replayed")
	expect.Equal(t, "activations", s.actions(m), 1)
	newVisitor(s.alone).open(m.Link)
	expect.Equal(t, "activations once the link has gone around oncegate", s.actions(m), 2)
}
