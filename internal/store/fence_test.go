package store

import (
	"math/rand/v2"
	"testing"
	"time"
)

// However many fences come and go, and whatever two sidecars have seen of them, an unlifted one is never forgotten.
func TestNoOrderOfLossesAndLiftsForgetsAFence(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1)) //nolint:gosec // Seeded on purpose.
	for range 500 {
		var stored, remembered Notes
		var memories [3]Notes
		var realLoss int64
		for now := int64(1); now < 60; now++ {
			at := time.UnixMilli(now * 1000)
			switch random.IntN(4) {
			case 0:
				stored, realLoss = Notes{}.Merge(remembered, at).Raise(CauseEmptied, at), now*1000
				remembered = stored
			case 1, 2:
				if stored = stored.Raise(CauseServerChanged, at); random.IntN(3) > 0 {
					stored = stored.Lift(stored.InForce().LostAt)
				}
			case 3:
				stored = stored.Merge(remembered, at)
				remembered = stored
			}
			if realLoss != 0 && !stored.Refuses(&Claim{IssuedAt: time.UnixMilli(realLoss)}) || len(stored.Fences) > maxFences {
				t.Fatalf("the loss at %d: %+v", realLoss, stored)
			}
			if random.IntN(8) == 0 {
				memories[random.IntN(len(memories))] = stored
			}
		}
		for round := range 20 { // Each sidecar writes back what it remembers, and that must come to an end.
			for i := range memories {
				next := stored.Merge(memories[i], time.Time{})
				if round > 10 && !next.Equal(stored) {
					t.Fatalf("the sidecars keep rewriting %+v", stored)
				}
				stored, memories[i] = next, next
			}
		}
	}
}

func TestASidecarsClockSkewCountsOnlyWhileItServes(t *testing.T) {
	started := time.UnixMilli(1_800_000_000_000)
	notes := Notes{}.withKeyNotes([]KeyNote{Key{Signer: "s", ClockSkew: time.Minute}.note(started)}, started)
	for lostAfter, want := range map[time.Duration]int64{-time.Hour: 0, time.Hour: 60_000, 3 * time.Hour: 0} {
		fence := Fence{LostAt: started.Add(lostAfter).UnixMilli()}
		if got := notes.RefusesUntil(fence, "s", 0) - fence.LostAt; got != want {
			t.Errorf("a loss after %s: %d ms", lostAfter, got)
		}
	}
	if later := notes.withKeyNotes(nil, started.Add(keepKeyNotesFor+3*time.Hour)); len(later.KeyNotes) != 0 {
		t.Errorf("the note never goes: %+v", later)
	}
}
