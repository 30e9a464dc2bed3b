package audit

import (
	"bufio"
	"encoding/json"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
	"unicode"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	m.Run()
}

func fullLine() Line {
	at := time.Date(2026, 12, 21, 12, 0, 0, 7e6, time.UTC)
	return Line{
		Time: at, ID: NewID(), Action: "a", Policy: "reset", Result: "ok", Enforced: true, SpendOn: "confirm", Always: true, Detail: "d",
		TokenID: strings.Repeat("9f", 32), Subject: "123", IssuedAt: at.Add(-time.Minute), FirstUse: at.Add(time.Second / 2),
		Client: "203.0.113.5", UserAgent: "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
		Method: "GET", Route: "/reset/", TraceID: "t", Status: 302, Released: true,
	}
}

func TestAnyTextStaysOneLineOfText(t *testing.T) {
	pieces := []string{"a", " ", `"`, `\`, "\n", "\r", "\x00", "\x1b[2J", "\x7f", "\u009b", "\u2028", "\u202e", "é", "😀", "\U000e0041", "\xff", "\xe2\x82"}
	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // A test is seeded.
	for range 2000 {
		line := fullLine()
		for range random.IntN(200) {
			line.UserAgent += pieces[random.IntN(len(pieces))]
		}
		text, isWhole := strings.CutSuffix(string(line.AppendJSON(nil)), "\n")
		var read Line
		err := json.Unmarshal([]byte(text), &read)
		line.UserAgent = string([]rune(Cut(line.UserAgent)))
		if err != nil || !isWhole || read != line || strings.ContainsFunc(text, func(c rune) bool { return !unicode.IsPrint(c) }) {
			t.Fatalf("%v: %q became %q", err, line.UserAgent, text)
		}
	}
	expect.Equal(t, "a cut inside a character", Cut(strings.Repeat("a", MaxText-1)+"😀"), strings.Repeat("a", MaxText-1))

	line := fullLine()
	line.IssuedAt = time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)
	expect.Equal(t, "a date past the year 9999", json.Unmarshal(line.AppendJSON(nil), new(Line)), nil)
}

func TestWhoSentIt(t *testing.T) {
	trusted := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for hops, want := range map[string]string{
		"":                             "192.0.2.1",
		"6.6.6.6, 203.0.113.5":         "203.0.113.5",
		"6.6.6.6,203.0.113.5,10.0.0.1": "203.0.113.5",
		"10.0.0.2, 10.0.0.1":           "10.0.0.2",
		"6.6.6.6, unknown, 10.0.0.1":   "10.0.0.1",
		"203.0.113.5:4711":             "203.0.113.5",
		"[2001:db8::1]:4711":           "2001:db8::1",
		"fe80::1%text":                 "fe80::1",
		"::ffff:203.0.113.5":           "203.0.113.5",
		",":                            "192.0.2.1",
	} {
		var line Line
		line.SetSender(Sender{Header: http.Header{"X-Forwarded-For": {hops}}, Peer: "192.0.2.1:1", Trusted: trusted})
		expect.Equal(t, hops, line.Client, want)
	}
	for agent, want := range map[string]string{
		"Mozilla/5.0":                                                "Mozilla/5.0",
		"Bot /e30%3Along-signature 2":                                "Bot [token] 2",
		"Bot (https://a/?t=other) 2":                                 "Bot [token] 2",
		"Bot /a/e30:1a:0abcdefghijklmnopqrstuvwxyz/":                 "Bot [token]",
		"Slackbot-LinkExpanding 1.0 (+https://api.slack.com/robots)": "Slackbot-LinkExpanding 1.0 (+https://api.slack.com/robots)",
	} {
		expect.Equal(t, agent, withoutToken(agent, "e30:1a:long-signature)."), want)
	}
}

func lineCount(path string) int {
	text, _ := os.ReadFile(path)
	return strings.Count(string(text), "\n")
}

func TestNoLineIsLostInARotation(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "audit")
	var log Log
	expect.Must(0, log.Open(path))
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for range 1000 {
				log.Write(new(fullLine()))
			}
		})
	}
	files := []string{path}
	for range 20 {
		files = append(files, path+NewID())
		expect.Must(0, os.Rename(path, files[len(files)-1]))
		expect.Must(0, log.Open(path))
	}
	writers.Wait()
	expect.Must(0, log.Close())
	total := 0
	for _, file := range files {
		total += lineCount(file)
	}
	expect.Equal(t, "lines", total, 4000)
	expect.Equal(t, "mode", expect.Must(os.Stat(path)).Mode(), 0o600)
}

func TestALineThatBrokeOffTakesNoOtherWithIt(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "audit")
	expect.Must(0, os.WriteFile(path, []byte(`{"time":"20`), 0o600))
	var log Log
	expect.Must(0, log.Open(path))
	log.Write(new(fullLine()))
	expect.Must(0, log.Close())
	expect.Equal(t, "lines", lineCount(path), 2)
}

func TestAFullDiskDropsLinesAndCountsThem(t *testing.T) {
	t.Parallel()
	_, err := os.Stat("/dev/full")
	if err != nil {
		t.Skip("this system has no /dev/full")
	}
	var log Log
	expect.Must(0, log.Open("/dev/full"))
	for range 100 {
		log.Write(new(fullLine()))
	}
	expect.In(t, log.Close().Error(), "no space left")
	expect.Equal(t, "dropped", log.Dropped(), 100)
}

func TestABlockedPipeHoldsNothingUp(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "pipe")
	expect.Must(0, syscall.Mkfifo(path, 0o600))
	var log Log
	expect.Must(0, log.Open(path))
	log.Write(new(fullLine()))
	testserver.Eventually(t, "the line that had no reader to be dropped", func() bool { return log.Dropped() == 1 })

	reader := expect.Must(os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0))
	defer reader.Close()
	const lines = 40000
	line := fullLine()
	for range lines {
		log.Write(&line)
	}
	expect.Equal(t, "what it holds is bounded", lines-log.Dropped() < int64(3*mostPending/len(line.AppendJSON(nil))), true)
	testserver.Eventually(t, "the pipe to be opened", func() bool { return log.current.Load().to.file.Load() != nil })
	expect.Must(0, log.Open(path))
	expect.Equal(t, "Close", log.Close(), errTooSlow)

	arrived := int64(0)
	for scanner := bufio.NewScanner(reader); scanner.Scan(); arrived++ {
		expect.Equal(t, "a whole line", json.Valid(scanner.Bytes()), true)
	}
	expect.Equal(t, "no line is lost uncounted", arrived > 0 && arrived+log.Dropped() >= lines+1, true)
}

func TestAWrongPathIsAnError(t *testing.T) {
	folder := t.TempDir()
	for path, want := range map[string]string{folder: "is a directory", folder + "/no/file": "no such file"} {
		expect.In(t, new(Log).Open(path).Error(), "audit_log", want)
		expect.In(t, CouldOpen(path).Error(), "audit_log", want)
	}
	expect.Equal(t, "a new file", CouldOpen(folder+"/file"), nil)
	expect.Equal(t, "files that were made", len(expect.Must(os.ReadDir(folder))), 0)
}

func BenchmarkLine(b *testing.B) {
	line, out := fullLine(), make([]byte, 0, 1024)
	header := http.Header{"User-Agent": {line.UserAgent}, "X-Forwarded-For": {"203.0.113.5"}}
	for b.Loop() {
		line.SetSender(Sender{Method: "GET", Header: header, Peer: "127.0.0.1:40000", Token: line.TokenID})
		line.AppendJSON(out)
	}
}
