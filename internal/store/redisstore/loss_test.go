package redisstore

import (
	"testing"
	"time"

	"oncegate/internal/store"
)

var noon = time.UnixMilli(1_800_000_000_000)

// quiet is the evidence of a durable server on which nothing has happened.
func quiet() evidence {
	s := server{ReplicationID: "r1", RunID: "p1", Evicted: "0", Durable: "6379 /data"}
	return evidence{
		now: noon, guard: guard{Version: guardVersion, Guard: store.Guard{ID: "G"}, Server: s}, server: s, mayBeNew: true,
		known: store.GuardFile{Guard: "G", Durable: s.Durable}, lastMatch: noon.Add(-time.Second),
	}
}

type event func(*evidence)

var (
	flushed       event = func(e *evidence) { e.guard = guard{} }
	newSidecar    event = func(e *evidence) { e.known, e.lastMatch = store.GuardFile{}, time.Time{} }
	restarted     event = func(e *evidence) { e.server.RunID, e.server.ReplicationID = "p2", "r2" }
	newReplID     event = func(e *evidence) { e.server.ReplicationID = "r2" }
	promoted      event = func(e *evidence) { e.wasReplica = true }
	otherGuard    event = func(e *evidence) { e.guard.ID = "H" }
	heartbeatGone event = func(e *evidence) { e.heartbeatLost = true }
	fencedSince   event = func(e *evidence) { e.guard.Fences = []store.Fence{{LostAt: noon.UnixMilli() - 500}} }
	fencedBefore  event = func(e *evidence) { e.guard.Fences = []store.Fence{{LostAt: noon.UnixMilli() - 5000}} }
)

func TestWhatTheEvidenceMeans(t *testing.T) {
	const nothing, wait = "", "a grace period"
	for name, c := range map[string]struct {
		events []event
		want   string
	}{
		"nothing":                             {nil, nothing},
		"a sidecar joins":                     {[]event{newSidecar}, nothing},
		"a first deployment":                  {[]event{flushed, newSidecar}, nothing},
		"the same, not trusted":               {[]event{flushed, newSidecar, func(e *evidence) { e.mayBeNew = false }}, store.CauseEmptied},
		"a damaged guard":                     {[]event{newSidecar, func(e *evidence) { e.guard = guard{Version: damaged} }}, store.CauseEmptied},
		"a flush":                             {[]event{flushed}, store.CauseEmptied},
		"another guard":                       {[]event{otherGuard}, store.CauseEmptied},
		"the same, fenced since":              {[]event{otherGuard, fencedSince}, nothing},
		"the same, fenced too early":          {[]event{otherGuard, fencedBefore}, store.CauseEmptied},
		"a stranger's fence, after a restart": {[]event{otherGuard, fencedSince, func(e *evidence) { e.lastMatch = time.Time{} }}, store.CauseEmptied},
		"a fence for this guard, after one":   {[]event{otherGuard, fencedSince, func(e *evidence) { e.lastMatch, e.guard.Replaces = time.Time{}, "G" }}, nothing},
		"a durable restart":                   {[]event{restarted}, wait},
		"the same, losing a write":            {[]event{restarted, heartbeatGone}, store.CauseRollback},
		"the same, with evictions since":      {[]event{restarted, func(e *evidence) { e.server.Evicted = "1" }}, store.CauseEviction},
		"a restart in another folder":         {[]event{restarted, func(e *evidence) { e.server.Durable = "6379 /other" }}, store.CauseServerChanged},
		"a restart with CONFIG denied":        {[]event{restarted, func(e *evidence) { e.server.Durable = "" }}, store.CauseServerChanged},
		"a restart from a stale guard":        {[]event{restarted, func(e *evidence) { e.known.Durable = notDurable }}, store.CauseServerChanged},
		"a failover":                          {[]event{restarted, promoted}, store.CauseServerChanged},
		"a replica joins":                     {[]event{newReplID}, nothing},
		"the same, unwatched":                 {[]event{newReplID, newSidecar}, store.CauseServerChanged},
		"demoted and promoted again":          {[]event{newReplID, promoted}, store.CauseServerChanged},
		"an eviction":                         {[]event{func(e *evidence) { e.server.Evicted = "3" }}, store.CauseEviction},
		"a slot moved":                        {[]event{func(e *evidence) { e.server.Slots = "epoch 2: 0-9" }}, store.CauseResharding},
		"a new master": {
			[]event{flushed, newSidecar, func(e *evidence) { e.mayBeNew, e.newShard = false, true }}, store.CauseResharding,
		},
		"a lost write":                              {[]event{heartbeatGone}, store.CauseRollback},
		"a lost write, fenced since":                {[]event{heartbeatGone, fencedSince}, nothing},
		"the same, fenced before it saw that write": {[]event{heartbeatGone, fencedSince, func(e *evidence) { e.known.Notes = e.guard.Notes }}, store.CauseRollback},
		"INFO is denied":                            {[]event{func(e *evidence) { e.server = server{} }}, nothing},
	} {
		e := quiet()
		for _, happen := range c.events {
			happen(&e)
		}
		g, got := nextGuard(e), nothing
		if g.Newest() != e.guard.Newest() {
			got = g.Newest().Cause
		} else if g.InGracePeriod(noon) {
			got = wait
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestANewFenceIsNeverEarlierThanAPassOrAnotherFence(t *testing.T) {
	ahead := noon.Add(time.Hour) // The clock has been set back since.
	for name, happen := range map[string]event{
		"a pass":         func(e *evidence) { e.lastMatch = ahead },
		"a lifted fence": func(e *evidence) { e.guard.Fences = []store.Fence{{LostAt: ahead.UnixMilli(), Lifted: true}} },
	} {
		e := quiet()
		e.server.Evicted = "1"
		happen(&e)
		if g := nextGuard(e); !g.Refuses(&store.Claim{IssuedAt: ahead}) {
			t.Errorf("%s: %+v", name, g)
		}
	}
}
