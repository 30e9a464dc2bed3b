package main

import (
	"context"
	"flag"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"

	"oncegate/internal/answer"
	"oncegate/internal/cli"
	"oncegate/internal/signing"
)

const testSecret = "predictable-secret"

func TestMain(m *testing.M) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "ONCEGATE_") {
			os.Unsetenv(name)
		}
	}
	_ = flag.Set("test.parallel", "6") // these tests mostly wait, and -parallel still wins
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func writeFile(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func load(t testing.TB, yaml string, args ...string) (*config, error) {
	t.Helper()
	cmd := cli.Root(commands())
	if err := cmd.ParseFlags(append(args, "--config", writeFile(t, yaml))); err != nil {
		t.Fatal(err)
	}
	return loadConfig(cmd.Flags())
}

// openGate is one sidecar on a store, with more settings in YAML.
func openGate(t testing.TB, store, yaml string) *gate {
	t.Helper()
	if !strings.Contains(yaml, "store_timeout") {
		yaml += "\nstore_timeout: 20s" // a busy test machine is no store fault
	}
	if !strings.Contains(yaml, "state_dir") {
		yaml += "\nstate_dir: " + t.TempDir()
	}
	if !strings.Contains(yaml, "secret: ") {
		yaml += "\nsecret: " + testSecret
	}
	cfg, err := load(t, yaml, "--store", store)
	if err != nil {
		t.Fatal(err)
	}
	g := must(newGate(cfg, cfg.policies, newMetrics(), slog.New(slog.DiscardHandler), false))
	t.Cleanup(g.close)
	return g
}

// world is miniredis with a clock that the test moves.
type world struct {
	*miniredis.Miniredis
	t   testing.TB
	now time.Time
}

func newWorld(t testing.TB) *world {
	return &world{Miniredis: miniredis.RunT(t), t: t, now: time.Now().Truncate(time.Second)}
}

func (w *world) gate(yaml string) *gate {
	g := openGate(w.t, "redis://"+w.Addr(), yaml)
	for _, p := range g.policies {
		p.now = func() time.Time { return w.now }
	}
	return g
}

func (w *world) policy(yaml string) *policy { return w.gate(yaml).policies[defaultPolicy] }

func (w *world) wait(d time.Duration) {
	w.now = w.now.Add(d)
	w.FastForward(d)
}

// markers lists the keys that stand for spent tokens.
func (w *world) markers() (keys []string) {
	for _, key := range w.Keys() {
		if !strings.Contains(key, "oncegate:") {
			keys = append(keys, key)
		}
	}
	return keys
}

func (p *policy) fresh() string { return p.aged(0) }

func (p *policy) aged(age time.Duration) string {
	then := *p
	then.now = func() time.Time { return p.now().Add(-age) }
	return must(then.issue(context.Background(), `{"user_id":123}`)).Token
}

func (p *policy) spend(token string) answer.Result {
	return p.verify(request{token: token, maxPayload: signing.MaxPayload}).Result
}

func (p *policy) peek(token string) answer.Result {
	return p.verify(request{token: token, peek: true, maxPayload: signing.MaxPayload}).Result
}

func expect[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func expectIn(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}
