package proxy

import (
	"context"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func (b *budget) waiters() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.waiting)
}

func TestAFullBudgetDropsItsSlowestSenderAndNoOther(t *testing.T) {
	b, dropped := &budget{}, make(chan string, 3)
	take := func(name string) *share { return b.take(t.Context(), 10, 30, func() { dropped <- name }) }
	whole, slow, slowest := take("whole"), take("slow"), take("slowest")
	expect.Equal(t, "a body that has arrived was dropped", b.arrived(whole), false)
	whole.slowAt.Store(0)
	slow.slowAt.Store(2)
	slowest.slowAt.Store(1)

	next := make(chan *share)
	go func() { next <- take("next") }()
	expect.Equal(t, "the first to go", <-dropped, "slowest")
	b.dropSlowest(time.Now())
	expect.Equal(t, "others that went", len(dropped), 0)
	expect.Equal(t, "it has room before the memory is back", b.waiters(), 1)

	expect.Equal(t, "it learns that it was dropped", b.arrived(slowest), true)
	b.giveBack(slowest)
	expect.Equal(t, "the next got its share", <-next != nil, true)
}

func TestASenderThatKeepsUpIsWaitedFor(t *testing.T) {
	b := &budget{}
	first := b.take(t.Context(), 10, 10, func() { t.Error("it was dropped") })
	first.slowAt.Store(time.Now().Add(time.Hour).UnixNano())
	order := make(chan string)
	for i, name := range []string{"older", "newer"} {
		go func() {
			s := b.take(t.Context(), 10, 10, func() {})
			order <- name
			b.arrived(s)
			b.giveBack(s)
		}()
		testserver.Eventually(t, name+" to wait", func() bool { return b.waiters() == i+1 })
	}
	b.dropSlowest(time.Now())
	b.arrived(first)
	b.giveBack(first)
	expect.Equal(t, "the order", <-order+" "+<-order, "newer older")
}

func TestAWaiterThatLeavesTakesNothing(t *testing.T) {
	b := &budget{}
	b.arrived(b.take(t.Context(), 10, 10, nil))
	gone, leave := context.WithCancel(t.Context())
	leave()
	expect.Equal(t, "its share", b.take(gone, 10, 10, nil), nil)
	expect.Equal(t, "taken, and waiting", b.taken+b.waiters(), 10)
}

func TestAShareThatTookFreeRoomIsNeverDropped(t *testing.T) {
	var b budget
	first := b.takeIfFree(60, 100)
	expect.Equal(t, "a second one", b.takeIfFree(60, 100), nil)
	b.waiting = []*share{{size: 60}}
	b.dropSlowest(time.Now().Add(time.Hour))
	b.waiting = nil
	expect.Equal(t, "dropped", b.arrived(first), false)
	b.giveBack(first)
	expect.Equal(t, "taken afterwards", b.taken, 0)
}
