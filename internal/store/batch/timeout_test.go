package batch

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachCallGetsNearlyAllOfTheTimeoutAndNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		timeout, contexts := Timeout{Length: time.Second}, map[context.Context]bool{}
		for range 1000 {
			ctx := timeout.Start()
			contexts[ctx] = true
			if deadline, _ := ctx.Deadline(); time.Until(deadline) > time.Second || time.Until(deadline) < 990*time.Millisecond || ctx.Err() != nil {
				t.Fatalf("a call got %v: %v", time.Until(deadline), ctx.Err())
			}
			time.Sleep(2 * time.Millisecond)
		}
		if len(contexts) != 200 {
			t.Errorf("%d contexts, want one for each 10 ms", len(contexts))
		}
		time.Sleep(time.Second)
		for ctx := range contexts {
			if ctx.Err() == nil {
				t.Fatal("a context outlived its deadline")
			}
		}
	})
}
