package redisstore

import (
	"bytes"
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

func tokenOnFirstMaster() store.Claim {
	for {
		if token := newToken(); slotOf(token.Key) > 0 && slotOf(token.Key) < 5461 {
			return token
		}
	}
}

func TestASlotMoveThatIsCalledOff(t *testing.T) {
	t.Parallel()
	c := testserver.StartCluster(t)
	s := ready(t, c.URL())
	token := s.expect("first use", tokenOnFirstMaster(), store.Fresh)
	slot := slotOf(token.Key)
	c[1].Do("CLUSTER", "SETSLOT", slot, "IMPORTING", c[0].Do("CLUSTER", "MYID"))
	c[0].Do("CLUSTER", "SETSLOT", slot, "MIGRATING", c[1].Do("CLUSTER", "MYID"))
	c[0].Do("MIGRATE", "127.0.0.1", c[1].Port(), token.Key, 0, 10000)
	s.ping()
	c[0].Do("CLUSTER", "SETSLOT", slot, "STABLE")
	c[1].Do("CLUSTER", "SETSLOT", slot, "STABLE")
	s.ping()
	s.refuses(token)
}

func TestAnErasureThatArrivesLate(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t, durable...)
	proxy := testserver.StartProxy(t, redis.Address)
	s, token := ready(t, "redis://"+proxy.Address), newToken()
	redis.Kill()
	redis.Start()
	late := make(chan []byte, 1)
	proxy.OnRequest(func(request []byte) testserver.Fate {
		if bytes.Contains(request, []byte("\r\neval\r\n")) && len(late) == 0 {
			late <- bytes.Clone(request)
			return testserver.Disconnect
		}
		return testserver.Deliver
	})
	if state, _ := s.spend(s.ctx, token); state != store.Fresh {
		s.expect("the user tries again", token, store.Fresh)
	}
	conn, err := net.Dial("tcp", redis.Address)
	if err != nil || len(late) == 0 {
		t.Fatalf("%d erasures, %v", len(late), err)
	}
	defer conn.Close()
	_, _ = conn.Write(<-late) // its first copy arrives now
	_, _ = conn.Read(make([]byte, 1))
	s.refuses(token)
}

func TestALiftLeavesALossThatItFinds(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	s := ready(t, redis.URL())
	redis.Do("FLUSHALL") // nothing was spent, so this fence is rightly lifted
	s.ping()
	token := s.spendNew()
	redis.Do("FLUSHALL")
	if err := s.LiftFence(s.ctx); !errors.Is(err, store.ErrNewLoss) {
		t.Errorf("lifting: %v", err)
	}
	s.refuses(token)
}

func TestAPipelineSentTwiceHidesNoRollback(t *testing.T) {
	t.Parallel()
	for name, fate := range map[string]testserver.Fate{"control": testserver.Deliver, "reply lost": testserver.LoseReply} {
		t.Run(name, func(t *testing.T) {
			redis := testserver.StartRedis(t, durable...)
			proxy := testserver.StartProxy(t, redis.Address)
			s := ready(t, "redis://"+proxy.Address)
			restore := backUp(t, redis)
			token := s.spendNew()
			restore()
			once(proxy, func(r []byte) bool { return bytes.Contains(r, []byte("pulse")) }, func() testserver.Fate { return fate })
			_ = s.Ping(s.ctx)
			s.refuses(token)
		})
	}
}

func short(token store.Claim) store.Claim {
	token.TTL, token.MaxAge = time.Second, time.Second
	return token
}

func TestMaxAgeRaisedAfterASlotMoved(t *testing.T) {
	t.Parallel()
	c := testserver.StartCluster(t)
	s, token := ready(t, c.URL()), tokenOnFirstMaster()
	s.expect("first use", short(token), store.Fresh)
	c.MoveSlot(slotOf(token.Key), c[0], c[1], func() {})
	time.Sleep(2 * time.Second)
	s.ping()
	s.expect("under the longer max_age", token, store.Lost)
}

func TestMaxAgeRaisedAfterAnAllowedLoss(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	s, token := ready(t, redis.URL()), newToken()
	token.IgnoreFence = true
	s.expect("another token", short(newToken()), store.Fresh)
	redis.Do("FLUSHALL")
	s.expect("first use, after the loss", short(token), store.Fresh)
	time.Sleep(1100 * time.Millisecond)
	s.refuses(token)
}

func TestAllowServesUnderSteadyEviction(t *testing.T) {
	redis := testserver.StartRedis(t, "--maxmemory", "4mb", "--maxmemory-policy", "volatile-ttl")
	proxy := testserver.StartProxy(t, redis.Address)
	s, token := ready(t, "redis://"+proxy.Address), newToken()
	token.IgnoreFence = true
	cache := func() { redis.Client.Set(s.ctx, newToken().Key, strings.Repeat("x", 100<<10), time.Minute) }
	for range 60 {
		cache()
	}
	proxy.OnRequest(func([]byte) testserver.Fate { cache(); return testserver.Deliver })
	ctx, cancel := context.WithTimeout(s.ctx, time.Second)
	defer cancel()
	if state, err := s.spend(ctx, token); state != store.Fresh {
		t.Errorf("first use: %v, after %d losses", err, s.losses.Load())
	}
	proxy.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
}

func TestTheFenceSpendsNothingAfterALostReply(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	proxy := testserver.StartProxy(t, redis.Address)
	s, token := ready(t, "redis://"+proxy.Address), newToken()
	redis.Do("FLUSHALL")
	once(proxy, isClaim, func() testserver.Fate { return testserver.LoseReply })
	s.expect("under the fence", token, store.Lost)
	if err := s.LiftFence(s.ctx); err != nil {
		t.Fatal(err)
	}
	s.expect("once it is lifted", token, store.Fresh)
}

func TestAClaimOnOneServerIsNotVouchedForByAnother(t *testing.T) {
	t.Parallel()
	master := testserver.StartRedis(t)
	proxy := testserver.StartProxy(t, master.Address)
	a, b := ready(t, master.URL()), ready(t, "redis://"+proxy.Address)
	stale := master.StartReplica()
	stale.Do("REPLICAOF", "NO", "ONE")
	master.Do("FLUSHALL")
	a.ping()
	token := a.spendNew()
	// The claim reconnects to the stale server, and the look that follows it to the master.
	proxy.Point(stale.Address)
	once(proxy, isClaim, func() testserver.Fate {
		once(proxy, isClaim, func() testserver.Fate { proxy.Point(master.Address); return testserver.Deliver })
		return testserver.Disconnect
	})
	b.refuses(token)
}

func TestALatePipelineFeignsNoRollback(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	proxy := testserver.StartProxy(t, redis.Address)
	s, token := ready(t, "redis://"+proxy.Address), newToken()
	old := make(chan []byte, 10)
	proxy.OnRequest(func(request []byte) testserver.Fate { old <- bytes.Clone(request); return testserver.Deliver })
	for range 4 {
		s.ping()
	}
	proxy.OnRequest(func([]byte) testserver.Fate { return testserver.Deliver })
	conn, err := net.Dial("tcp", redis.Address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = conn.Write(append(<-old, <-old...))
	_, _ = conn.Read(make([]byte, 1))
	s.expect("an older token", token, store.Fresh)
}
