package signing

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func TestARotationUnderAFloodOfUnknownKeys(t *testing.T) {
	t.Parallel()
	i, old, next, start := testserver.StartIssuer(t), testserver.NewIssuerKey(), testserver.NewIssuerKey(), time.Now()
	i.Publish(old)
	format := open(t, Options{Format: "jwt", Values: Values{"algorithm": "EdDSA", "jwks_url": i.URL}})
	read := func(token string) error {
		_, err := Read(format, token, alone)
		return err
	}
	var flood sync.WaitGroup
	var done atomic.Bool
	for range 4 {
		flood.Go(func() {
			for ; !done.Load(); time.Sleep(time.Millisecond) {
				expect.Equal(t, "a forged token", read(testserver.NewIssuerKey().Sign("1")), ErrBadSignature)
				expect.Equal(t, "one of the old key", read(old.Sign("1")), nil)
			}
		})
	}
	testserver.Eventually(t, "the first fetch", func() bool { return read(old.Sign("1")) == nil })
	i.Publish(old, next)
	time.Sleep(2100 * time.Millisecond) // the pause between two fetches
	expect.Equal(t, "one of the new key", read(next.Sign("1")), nil)
	done.Store(true)
	flood.Wait()
	if most := 1 + int32(time.Since(start)/(2*time.Second)); i.Fetches.Load() > most { //nolint:gosec // It is a few seconds.
		t.Errorf("%d fetches, where %d are allowed", i.Fetches.Load(), most)
	}
}
