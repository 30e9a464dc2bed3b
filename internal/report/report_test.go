package report

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"time"
	"unicode"

	"oncegate/internal/audit"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
)

const browser = "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0"

var noon = time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)

// change makes a line differ from a browser's first use of a link, ten minutes after noon.
type change = func(*audit.Line)

func lineOf(link int, result string, changes ...change) string {
	line := audit.Line{
		Time: noon.Add(10 * time.Minute), ID: audit.NewID(), Policy: "reset", Result: result, Enforced: true,
		TokenID: idOf(link), Subject: "123", IssuedAt: noon, Client: "203.0.113.5", UserAgent: browser, Method: "GET", Route: "/reset/",
	}
	if link == 0 {
		line.TokenID, line.Subject, line.IssuedAt = "", "", time.Time{}
	}
	for _, apply := range changes {
		apply(&line)
	}
	return string(line.AppendJSON(nil))
}

func idOf(link int) string { return fmt.Sprintf("%064x", link) }

func at(sinceNoon time.Duration) change { return func(l *audit.Line) { l.Time = noon.Add(sinceNoon) } }
func from(client, userAgent string) change {
	return func(l *audit.Line) { l.Client, l.UserAgent = client, userAgent }
}
func on(route string) change     { return func(l *audit.Line) { l.Route = route } }
func answered(status int) change { return func(l *audit.Line) { l.Status = status } }
func action(name string) change  { return func(l *audit.Line) { l.Action = name } }
func detail(text string) change  { return func(l *audit.Line) { l.Detail = text } }
func reference(l *audit.Line)    { l.ID = "00000000000000ff" }
func trial(l *audit.Line)        { l.Enforced = false }
func button(l *audit.Line)       { l.SpendOn = "confirm" }
func undated(l *audit.Line)      { l.IssuedAt = time.Time{} }
func posted(l *audit.Line)       { l.Method = "POST" }

func logsOf(files ...string) *Logs {
	logs := &Logs{}
	for _, text := range files {
		logs.Files = append(logs.Files, File{Name: "file", Reader: strings.NewReader(text)})
	}
	return logs
}

func summaryOf(files ...string) string {
	var out strings.Builder
	logsOf(files...).Summarise(&out, "", nil)
	return out.String()
}

func storyOf(q Query, files ...string) string {
	if q.Reference != "" {
		q.TokenIDs = []string{logsOf(files...).TokenOf(q.Reference)}
	}
	var out strings.Builder
	if !logsOf(files...).Tell(&out, q) {
		return "not found"
	}
	return out.String()
}

func TestWhatToChange(t *testing.T) {
	healthy := strings.Repeat(lineOf(1, "ok"), 30)
	thrice := func(result string, changes ...change) string { return strings.Repeat(lineOf(0, result, changes...), 3) }
	later := at(20 * time.Minute)
	for name, c := range map[string]struct {
		lines       string
		needsChange bool
		want        []string
	}{
		"a wrong salt":                 {thrice("bad_signature", trial), true, []string{"reset: 3 requests", "the salt or the secret"}},
		"a second salt":                {healthy + healthy + healthy + thrice("bad_signature", trial, answered(302)), true, []string{"another salt", "answered 3 of them"}},
		"a polite page for a forgery":  {healthy + lineOf(0, "bad_signature", trial, answered(200)), false, []string{"damaged or forged"}},
		"a short outage":               {healthy + lineOf(2, "store_unavailable"), true, []string{"oncegate check"}},
		"a forgery":                    {healthy + lineOf(0, "bad_signature"), false, []string{"damaged or forged"}},
		"what the application refused": {healthy + thrice("expired", trial, answered(403)), false, []string{"with an error too"}},
		"a short max_age":              {healthy + lineOf(2, "expired") + lineOf(3, "expired", later), true, []string{"at 10m to 20m", "raise max_age"}},
		"a page among the paths":       {healthy + thrice("missing"), true, []string{"no token on /reset/", "except_paths"}},
		"a wrong token_from":           {thrice("missing"), true, []string{"except_paths", "token_from"}},
		"no paths":                     {thrice("missing", on("")), true, []string{"guards every page"}},
		"a page like a link":           {healthy + thrice("malformed", on("/a/{token}/")), true, []string{"on /a/{token}/", "except_paths"}},
		"a wrong format":               {thrice("malformed"), true, []string{"check format"}},
		"a gateway's mistake":          {thrice("missing", func(l *audit.Line) { l.Detail = "This route is for nginx." }), true, []string{"got missing: This route is for nginx. The"}},
		"a path that is not listed":    {healthy + lineOf(2, "ok", on("")), true, []string{"Add it to paths"}},
		"previews":                     {thrice("probe", trial, answered(200)), false, []string{"spent nothing"}},
		"a later release's result":     {thrice("rate_limited"), true, []string{"got rate_limited."}},
		"a call's retry":               {lineOf(1, "ok") + lineOf(1, "in_progress", detail("It runs.")), false, []string{"got in_progress: It runs."}},
		"one on trial":                 {lineOf(1, "ok") + lineOf(1, "repeated", trial), false, []string{"1 request reached the application again"}},
		"one that got no answer":       {lineOf(1, "ok") + lineOf(1, "replayed", detail("It was not kept.")), true, []string{"got replayed: It was not kept."}},

		"a scanner":                         {lineOf(1, "ok", from("a", "curl/8"), at(time.Minute)) + lineOf(1, "replayed"), true, []string{`1 link was first used by one user agent, "curl/8"`, "looks like a mail scanner: use spend_on: confirm"}},
		"a program, much later":             {lineOf(1, "ok", from("a", "curl/8")) + lineOf(1, "replayed", later), true, []string{"may be a stranger"}},
		"a changed address":                 {lineOf(1, "ok") + lineOf(1, "replayed", from("b", browser)), false, []string{"another client"}},
		"a use in another file":             {lineOf(1, "replayed") + lineOf(2, "replayed"), false, []string{"2 links were", "not in these files"}},
		"an application's own calls":        {lineOf(1, "ok", on("/verify"), from("a", "Go")) + lineOf(1, "replayed", on("/verify"), from("a", "Go")), false, []string{"does not say for whom"}},
		"one that lies":                     {lineOf(1, "ok", from("a", "Mozilla/5.0 Chrome"), at(3*time.Second)) + lineOf(1, "replayed"), true, []string{"spend_on: confirm"}},
		"a scanner, on trial with a button": {lineOf(1, "ok", from("a", "curl/8"), at(0), trial, button) + lineOf(1, "replayed", trial, button), false, []string{"will stop it once it enforces"}},
		"one that presses it":               {lineOf(1, "ok", from("a", "curl/8"), at(0), button) + lineOf(1, "replayed", button), false, []string{"pressed the policy's button"}},
		"a click, and another browser":      {lineOf(1, "ok", from("a", "Mozilla/5.0 Chrome"), button) + lineOf(1, "replayed", button), false, []string{"another client"}},
		"a double click, on trial":          {lineOf(1, "ok", trial, button, answered(302)) + lineOf(1, "replayed", trial, button), false, []string{"will get the first answer"}},
		"an opaque token's short memory":    {lineOf(1, "ok", undated) + lineOf(1, "ok", undated, later), true, []string{"let through again", "raise max_age"}},
		"one that was restored":             {lineOf(1, "ok", undated) + lineOf(1, "done", action("restore")) + lineOf(1, "ok", undated, later), false, nil},
		"a form":                            {lineOf(1, "ok") + lineOf(1, "replayed", posted, later), true, []string{"use spend_on: submit"}},
		"a rejected form":                   {lineOf(1, "ok", posted, answered(200)) + lineOf(1, "replayed", posted, later), true, []string{"in release_on"}},
		"a slow first click":                {lineOf(1, "replayed", at(10*time.Minute+time.Second)) + lineOf(1, "ok"), true, []string{"double click"}},
		"the owner, later":                  {lineOf(1, "ok") + lineOf(1, "replayed", later), false, []string{"again later"}},
		"a thief":                           {lineOf(1, "ok") + strings.Repeat(lineOf(1, "replayed", from("b", "curl/8"), later), 9), false, []string{"1 link was", "stolen"}},
		"a look is no use":                  {lineOf(1, "ok") + lineOf(1, "ok", on("/peek"), from("a", "curl/8")) + lineOf(1, "replayed", later), false, []string{"again later"}},
	} {
		t.Run(name, func(t *testing.T) {
			text := summaryOf(c.lines)
			expect.In(t, text, c.want...)
			expect.Equal(t, "a use is missed", strings.Contains(text, "not in these files"), name == "a use in another file")
			expect.Equal(t, "a change is suggested in\n"+text, strings.Contains(text, "What to change"), c.needsChange)
		})
	}
}

func TestTheTable(t *testing.T) {
	text := summaryOf(lineOf(1, "ok") + lineOf(2, "confirm") + lineOf(1, "replayed") + lineOf(0, "missing", trial) + lineOf(0, "missing", trial) +
		lineOf(1, "done", action("restore")))
	expect.In(t, strings.Join(strings.Fields(text), " "), "5 guarded requests", "1 restore and 0 revocations",
		"REFUSED WOULD REFUSE RESULTS reset 5 1 1 2 missing 2, confirm 1, ok 1, replayed 1")

	logs := logsOf(lineOf(0, "missing") + lineOf(1, "ok", at(time.Hour)))
	logs.Since = noon.Add(time.Hour)
	var out strings.Builder
	logs.Summarise(&out, "", nil)
	expect.In(t, out.String(), "1 guarded request from", "No refusal suggests")
}

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	expect.Must(io.WriteString(w, text))
	expect.Must(0, w.Close())
	return out.String()
}

func TestBrokenLinesAreSkippedAndCounted(t *testing.T) {
	good := lineOf(1, "ok")
	text := "\ufeff" + good + good[:40] + "\n\n" + strings.Replace(good, "\n", "\r\n", 1) + "[]\nnull\n{}\n" + strings.Repeat("a", 1<<20) + "\n" +
		`{"time":"2026-12-21T12:00:00Z","level":"DEBUG","policy":"reset","result":"ok"}` + "\n" + strings.TrimSpace(good)
	expect.In(t, summaryOf(text, zipped(text)+zipped("\n"+good), ""), "7 guarded requests", "Skipped 12 broken lines")

	cut := zipped(strings.Repeat(good, 1000))
	expect.In(t, summaryOf(cut[:len(cut)-8], "\x1f\x8bx"), "1000 guarded requests", "file could not be read to its end")
}

func TestAStory(t *testing.T) {
	scanner := lineOf(1, "ok", from("198.51.100.7", "Scanner/1"), at(4*time.Second), answered(302))
	refusal := lineOf(1, "replayed", reference, func(l *audit.Line) { l.FirstUse = noon.Add(4 * time.Second) })
	other := lineOf(2, "ok", func(l *audit.Line) { l.Subject = "456" })
	command := "oncegate restore --policy reset " + idOf(1)
	for _, q := range []Query{{Reference: "00000000000000ff"}, {TokenIDs: []string{"", idOf(1)}}, {Subject: "123"}} {
		text := storyOf(q, refusal+other+lineOf(0, "missing"), zipped(scanner))
		expect.In(t, text, `First used at 2026-12-21T12:00:04Z, 4s after it was issued, from 198.51.100.7, with "Scanner/1". The answer was 302.`,
			"mail scanner", "send a new one", command)
		expect.Equal(t, "other lines in\n"+text, strings.Contains(text, "456") || strings.Contains(text, "missing"), false)
	}

	q, late := Query{Reference: "00000000000000ff"}, at(time.Hour)
	everything := func(l *audit.Line) { l.TokenID, l.Subject = "", "" }
	for lines, want := range map[string]string{
		scanner + refusal + lineOf(1, "done", action("restore"), late):            "no use of it stands",
		scanner + refusal + lineOf(1, "done", action("revoke"), late, everything): "Send a new link",
		scanner + refusal + lineOf(1, "expired", late):                            "refused as expired",
		lineOf(0, "bad_signature", reference):                                     "signature does not match",
		scanner:                                                                   "not found",
	} {
		text := storyOf(q, lines)
		expect.In(t, text, want)
		expect.Equal(t, "the command in\n"+text, strings.Contains(text, command), false)
	}
	expect.In(t, storyOf(q, refusal), "The store says that it was used at 2026-12-21T12:00:04Z", command)
	turn := storyOf(Query{Subject: "123"}, lineOf(1, "ok", answered(302), func(l *audit.Line) { l.Always, l.Released = true, true }))
	expect.In(t, turn, "ok, 302 ", "only the application knows")
	expect.Equal(t, "a turn's end reads as a failure", strings.Contains(turn, "released"), false)
	flood := strings.Repeat(lineOf(1, "replayed"), 100)
	expect.In(t, storyOf(q, scanner+flood+refusal+flood), "Left out 152 lines", "00000000000000ff *", "Scanner/1")
}

func TestWhatAFileHoldsStaysText(t *testing.T) {
	const evil = "a\n- reset: forged\r\t\x1b[2J\u009b\u202e$(b)"
	everywhere := func(l *audit.Line) {
		l.ID, l.Policy, l.Subject, l.Client, l.UserAgent, l.Method, l.Route = evil, evil, evil, evil, evil, evil, evil
	}
	policy := func(l *audit.Line) { l.Policy = evil }
	lines := lineOf(1, "ok", everywhere) + lineOf(1, "replayed", policy) + lineOf(1, evil, everywhere) + lineOf(1, evil, everywhere, action(evil)) +
		lineOf(1, "missing", everywhere) + lineOf(1, "missing", func(l *audit.Line) { l.Detail = evil }, everywhere)
	for _, text := range []string{summaryOf(lines), storyOf(Query{Subject: evil}, lines)} {
		expect.In(t, text, `\x1b[2J\u009b\u202e`)
		hasControl := strings.ContainsFunc(text, func(c rune) bool { return c != '\n' && !unicode.IsPrint(c) })
		if hasControl || strings.Contains(text, "\n- reset: forged") || strings.Contains(text, "oncegate restore") {
			t.Errorf("%q", text)
		}
	}
}

// endless writes lines that all differ, and notes how much memory is in use at its end.
type endless struct {
	left    int
	pending []byte
	inUse   uint64
}

func (e *endless) Read(p []byte) (int, error) {
	if e.left == 0 && len(e.pending) == 0 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		e.inUse = stats.HeapAlloc
		return 0, io.EOF
	}
	if len(e.pending) == 0 {
		e.left--
		e.pending = fmt.Appendf(nil, `{"time":"2026-12-21T12:00:00Z","result":"ok","token_id":"%[1]d"}`+"\n", e.left)
		if e.left < 2*mostGroups {
			e.pending = fmt.Appendf(e.pending, `{"time":"2026-12-21T12:00:00Z","result":"missing","route":"%d"}`+"\n", e.left)
		}
	}
	n := copy(p, e.pending)
	e.pending = e.pending[n:]
	return n, nil
}

func TestMemoryDoesNotGrowWithTheLog(t *testing.T) {
	lines := &endless{left: 6 * generation}
	var out strings.Builder
	(&Logs{Files: []File{{Reader: lines}}}).Summarise(&out, "", nil)
	expect.In(t, out.String()[:200], "too many policies and routes")
	t.Log(lines.inUse>>20, "MiB")
	expect.Equal(t, "under 30 MiB", lines.inUse < 30<<20, true)
}

func TestEachUnknownOutcomeIsListedUntilItIsSettled(t *testing.T) {
	before, after := at(time.Minute), at(time.Hour)
	unanswered, retry := lineOf(1, "ok", detail(decision.WhyUnknown)), lineOf(1, "outcome_unknown")
	for name, c := range map[string]struct {
		lines    string
		isListed bool
	}{
		"a call with no answer":            {unanswered, true},
		"the retry of one whose host died": {retry, true},
		"the application's own 502":        {lineOf(1, "ok", answered(502)), false},
		"restored":                         {retry + lineOf(1, "done", action("restore"), after), false},
		"revoked, in a file named first":   {lineOf(1, "done", action("revoke"), after) + unanswered, false},
		"a restore that was refused":       {retry + lineOf(1, "refused", action("restore"), after), true},
		"unknown again after a restore":    {retry + lineOf(1, "done", action("restore"), before), true},
		"answered late":                    {retry + lineOf(1, "repeated", after), false},
	} {
		text := summaryOf(c.lines + lineOf(2, "ok"))
		expect.Equal(t, name+":\n"+text, strings.Contains(text, idOf(1)), c.isListed)
		expect.Equal(t, "another call", strings.Contains(text, idOf(2)), false)
	}
}

func TestAPolicyThatNoRequestReachedIsNamed(t *testing.T) {
	summary := func(log string, configured ...string) string {
		var out strings.Builder
		logsOf(log).Summarise(&out, "", configured)
		return out.String()
	}
	expect.In(t, summary(lineOf(1, "ok"), "signin", "reset", "invite"), "No request reached: invite, signin.")
	expect.In(t, summary(lineOf(1, "done", action("revoke")), "reset"), "No request reached: reset.")
	expect.In(t, summary(lineOf(1, "ok")), "Add the server's --config")
	_, end, _ := strings.Cut(summary(lineOf(1, "ok"), "reset"), "No refusal suggests")
	expect.Equal(t, "the end, when each has been reached", end, " a wrong setting.\n")
}
