package redisstore

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"regexp"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

// largeSite serves so many signing keys that its guard is watched.
func largeSite(t *testing.T, url string, keys int) *sidecar {
	s := start(t, url, t.TempDir())
	var served []store.Key
	for i := range keys {
		served = append(served, store.Key{Signer: fmt.Sprint("key", i), MaxAge: time.Hour})
	}
	s.Serve(served)
	s.ping()
	return s
}

// watching returns once the next pipeline will ask its watch, with no read of the whole guard due for an hour.
func (s *sidecar) watching() {
	s.t.Helper()
	shard := s.Backend.(*Store).shards()[0]
	for range 10 {
		s.spendNew()
		shard.settingsRead = time.Now().Add(time.Hour)
		if shard.watch.next.vouches {
			return
		}
	}
	s.t.Fatal("the guard is not watched")
}

// fenceQuietly does what an older sidecar does: it writes the guard, and nothing else.
func fenceQuietly(redis *testserver.Redis) {
	g := expect.Must(parseGuard(redis.Do("GET", "p:oncegate:guard").(string)))
	g.Notes = g.Raise(store.CauseRollback, time.Now())
	redis.Do("SET", "p:oncegate:guard", g.encode())
}

func TestAFenceThatNobodyAnnouncesHoldsFromTheNextClaim(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	s := largeSite(t, redis.URL(), 20)
	for claimsBetween := range 4 { // It meets each of the two connections, in each of their states.
		s.watching()
		for range claimsBetween {
			s.spendNew()
		}
		token := newToken()
		fenceQuietly(redis)
		s.expect("a token from before the fence", token, store.Lost)
	}
}

// cutBeforeWatch is a relay that can run a function after Redis has had a pipeline's EXEC, and before its WATCH.
func cutBeforeWatch(t *testing.T, redis *testserver.Redis, inGap *atomic.Pointer[func()]) (url string) {
	listener := expect.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	execs := func() string {
		return regexp.MustCompile(`cmdstat_exec:calls=\d+`).FindString(redis.Do("INFO", "commandstats").(string))
	}
	relay := func(client net.Conn) {
		server := expect.Must(net.Dial("tcp", redis.Address))
		defer server.Close()
		go func() { _, _ = io.Copy(client, server) }()
		buffer := make([]byte, 64<<10)
		for {
			n, err := client.Read(buffer)
			if err != nil {
				return
			}
			request := buffer[:n]
			const exec = "\r\nexec\r\n"
			if at := bytes.Index(request, []byte(exec)); at >= 0 && inGap.Load() != nil {
				before := execs()
				_, _ = server.Write(request[:at+len(exec)])
				testserver.Eventually(t, "the EXEC", func() bool { return execs() != before })
				(*inGap.Swap(nil))()
				request = request[at+len(exec):]
			}
			_, _ = server.Write(request)
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
	return "redis://" + listener.Addr().String()
}

func TestAFenceBetweenAnExecAndItsWatchIsSeen(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	var inGap atomic.Pointer[func()]
	s := largeSite(t, cutBeforeWatch(t, redis, &inGap), 20)
	for range 3 {
		s.watching()
		token := newToken()
		inGap.Store(new(func() { fenceQuietly(redis) }))
		s.ping()
		expect.Equal(t, "the fence was raised", inGap.Load() == nil, true)
		s.expect("a token from before the fence", token, store.Lost)
		s.ping()
	}
}

func TestAWatchThatBreaksMissesNoFenceAndRefusesNobody(t *testing.T) {
	t.Parallel()
	isExec := func(request []byte) bool { return bytes.Contains(request, []byte("\r\nexec\r\n")) }
	for name, breakIt := range map[string]func(*testserver.Redis, *testserver.Proxy){
		"its connections are closed": func(redis *testserver.Redis, _ *testserver.Proxy) {
			redis.Do("CLIENT", "KILL", "TYPE", "normal")
		},
		"the reply to its EXEC is lost": func(_ *testserver.Redis, proxy *testserver.Proxy) {
			once(proxy, isExec, func() testserver.Fate { return testserver.LoseReply })
		},
		"the next connection breaks too": func(_ *testserver.Redis, proxy *testserver.Proxy) {
			var tries atomic.Int32
			proxy.OnRequest(func(request []byte) testserver.Fate {
				if isClaim(request) && tries.Add(1) <= 2 {
					return testserver.Disconnect
				}
				return testserver.Deliver
			})
		},
		"EXEC is denied": func(redis *testserver.Redis, _ *testserver.Proxy) {
			redis.Do("ACL", "SETUSER", "default", "-exec")
		},
		"MULTI is denied": func(redis *testserver.Redis, _ *testserver.Proxy) {
			redis.Do("ACL", "SETUSER", "default", "-multi")
		},
	} {
		for _, want := range []store.State{store.Fresh, store.Lost} {
			t.Run(fmt.Sprint(name, " ", want), func(t *testing.T) {
				t.Parallel()
				redis := testserver.StartRedis(t)
				proxy := testserver.StartProxy(t, redis.Address)
				s := largeSite(t, "redis://"+proxy.Address, 20)
				s.watching()
				token := newToken()
				breakIt(redis, proxy)
				if want == store.Lost {
					fenceQuietly(redis)
				}
				s.expect("the next claim", token, want)
				s.refuses(s.spendNew())
			})
		}
	}
}

// go-redis sends a pipeline again on the same connection if its first command gets certain errors.
func TestAPipelineThatAsksItsWatchIsNotRepeatedByTheLibrary(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t)
	proxy := testserver.StartProxy(t, redis.Address)
	s := largeSite(t, "redis://"+proxy.Address, 20)
	s.watching()
	shard := s.Backend.(*Store).shards()[0]
	fenceQuietly(redis)

	client := expect.Must(shard.master(s.ctx))
	pipe := shard.newPipeline(client, false)
	pipe.Eval(s.ctx, `if redis.call('INCR', 'tries') == 1 then return redis.error_reply('LOADING for a moment') end`, nil)
	guardText := pipe.askGuard(s.ctx, shard.guardKey)
	_, _ = pipe.Exec(s.ctx)
	_, isCurrent, _ := guardText()
	expect.Equal(t, "the old text counts as current", isCurrent, false)
}

func TestAClaimReadsNoMoreOnALargeSite(t *testing.T) {
	t.Parallel()
	bytesOfClaim := func(keys int) int {
		redis := testserver.StartRedis(t)
		s := largeSite(t, redis.URL(), keys)
		for i := range keys {
			token := newToken()
			token.Signer = fmt.Sprint("key", i)
			s.expect("a use of each key", token, store.Fresh)
		}
		s.Backend.(*Store).shards()[0].settingsRead = time.Now().Add(time.Hour)
		s.spendNew()
		s.spendNew()
		sent := func() int { return expect.Must(strconv.Atoi(redis.Info("total_net_output_bytes"))) }
		const claims = 50
		before := sent()
		for range claims {
			s.spendNew()
		}
		return (sent() - before) / claims
	}
	small, large := bytesOfClaim(2), bytesOfClaim(200)
	if large > small*3/2 {
		t.Errorf("a claim reads %d bytes with 200 keys, and %d with 2", large, small)
	}
}

func TestAShorterLifetimeThatAnotherSidecarRecordsIsSeenAtOnce(t *testing.T) {
	t.Parallel()
	for name, isFlushed := range map[string]bool{"as one more member": false, "in place of a member that was lost": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testserver.StartRedis(t)
			s := ready(t, redis.URL())
			s.spendNew()
			s.spendNew()
			if isFlushed {
				redis.Do("FLUSHALL")
			}
			token := newToken()
			token.IssuedAt, token.IgnoreFence = token.IssuedAt.Add(-time.Minute), true
			redis.Do("ZADD", "p:oncegate:lifetimes", token.IssuedAt.Unix(), "s:1000")
			token.Peek = isFlushed // A write would add its own member, and so change the count.
			for range 3 {          // The later claims know the member, and ask for it by its name.
				s.expect("a token whose marker may have expired", token, store.Lost)
			}
		})
	}
}
