package redisstore

import (
	"strings"
	"testing"
	"time"

	"oncegate/internal/store"
)

var noon = time.UnixMilli(1_800_000_000_000)

// quiet is the evidence of a durable server on which nothing has happened. The sidecar is "me", and "you" runs too.
func quiet() evidence {
	s := server{ReplicationID: "r1", RunID: "p1", Evicted: "0", Durable: "6379 /data", Slots: "epoch 1: 0-9"}
	return evidence{
		now: noon, server: s, mayBeNew: true, trustsEmpty: true, self: "me", lastMatch: noon.Add(-time.Second),
		guard: guard{Version: guardVersion, Guard: store.Guard{ID: "G"}, Server: s, Roster: roster{Sidecars: []string{"me", "you"}, LastJoin: 7}},
		known: store.GuardFile{Guard: "G", RedisFacts: store.RedisFacts{Durable: s.Durable, LastJoin: 7}},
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
	passGone      event = func(e *evidence) { e.heartbeatLost, e.passLost = true, true }
	weak          event = func(e *evidence) {
		e.server.Durable, e.guard.Server.Durable, e.known.Durable = notDurable, notDurable, notDurable
	}
	alone         event = func(e *evidence) { e.guard.Roster.Sidecars = []string{"me"} }
	noneRunning   event = func(e *evidence) { e.guard.Roster.Sidecars = nil }
	couldEvict    event = func(e *evidence) { e.guard.Server.Evicts = true }
	legacySidecar event = func(e *evidence) { e.guard.Roster = roster{} }
	fencedSince   event = func(e *evidence) { e.guard.Fences = []store.Fence{{LostAt: noon.UnixMilli() - 500}} }
	fencedBefore  event = func(e *evidence) { e.guard.Fences = []store.Fence{{LostAt: noon.UnixMilli() - 5000}} }
)

func TestWhatTheEvidenceMeans(t *testing.T) {
	const nothing, harmless, silent = "", "harmless", "server_changed sidecar_silent"
	for name, c := range map[string]struct {
		events []event
		want   string // once the time for a roll call has run out, with no answer from "you"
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
		"a durable restart":                   {[]event{restarted}, harmless},
		"the same, losing a pass":             {[]event{restarted, passGone}, "rollback write_lost"},
		"the same, losing a ping":             {[]event{restarted, heartbeatGone}, "rollback sidecar_silent"},
		"the same, with evictions since":      {[]event{restarted, func(e *evidence) { e.server.Evicted = "1" }}, store.CauseEviction},
		"a restart in another folder":         {[]event{restarted, func(e *evidence) { e.server.Durable = "6379 /other" }}, silent},
		"a restart with CONFIG denied":        {[]event{restarted, func(e *evidence) { e.server.Durable = "" }}, silent},
		"a restart from a stale guard":        {[]event{restarted, func(e *evidence) { e.known.Durable = notDurable }}, silent},
		"a failover":                          {[]event{restarted, promoted}, silent},
		"a failover, and all answer":          {[]event{restarted, promoted, alone}, harmless},
		"the same, in a Cluster":              {[]event{restarted, promoted, alone, func(e *evidence) { e.server.Slots = "epoch 2: 0-9" }}, harmless},
		"the same, with other slots":          {[]event{restarted, promoted, alone, func(e *evidence) { e.server.Slots = "epoch 2: 0-8" }}, store.CauseResharding},

		"a weak restart, and all answer":   {[]event{weak, restarted, alone}, harmless},
		"a weak one that loses a ping":     {[]event{weak, restarted, alone, heartbeatGone}, harmless},
		"a weak restart that loses a pass": {[]event{weak, restarted, alone, passGone}, "server_changed write_lost"},
		"one that loses a joining":         {[]event{weak, restarted, alone, func(e *evidence) { e.known.LastJoin++ }}, "server_changed sidecar_lost"},
		"one whose predecessor answers":    {[]event{weak, restarted, func(e *evidence) { e.predecessors = []string{"you"} }}, harmless},
		"one whose silent sidecar expired": {[]event{weak, restarted, func(e *evidence) { e.silent = []string{"you"} }}, silent},
		"one that was nearly full":         {[]event{weak, restarted, alone, func(e *evidence) { e.guard.Server.NearlyFull = true }}, "server_changed eviction_possible"},
		"one that is nearly full":          {[]event{weak, restarted, alone, func(e *evidence) { e.percentFull = 85 }}, "server_changed eviction_possible"},
		"one with no canary":               {[]event{weak, restarted, alone, func(e *evidence) { e.canaryGone = true }}, "server_changed eviction_possible"},
		"one after all had stopped":        {[]event{weak, restarted, noneRunning, newSidecar}, harmless},
		"the same, trusting no emptiness":  {[]event{weak, restarted, noneRunning, newSidecar, func(e *evidence) { e.trustsEmpty = false }}, "server_changed no_witness"},
		"one that could evict, unwatched":  {[]event{weak, restarted, noneRunning, couldEvict}, "server_changed eviction_possible"},
		"the same, for a moment":           {[]event{weak, restarted, noneRunning, couldEvict, func(e *evidence) { e.guard.Roster.LastExit = noon.UnixMilli() }}, harmless},
		"one beside a legacy sidecar":      {[]event{weak, restarted, legacySidecar}, silent},
		"a durable one beside such a one":  {[]event{restarted, legacySidecar, func(e *evidence) { e.canaryGone = true }}, harmless},

		"a replica joins":            {[]event{newReplID, alone}, harmless},
		"demoted and promoted again": {[]event{newReplID, promoted}, silent},
		"an eviction":                {[]event{func(e *evidence) { e.server.Evicted = "3" }}, store.CauseEviction},
		"a slot left and came back":  {[]event{func(e *evidence) { e.server.Slots = "epoch 2: 0-9" }}, store.CauseResharding},
		"a new master": {
			[]event{flushed, newSidecar, func(e *evidence) { e.mayBeNew, e.newShard = false, true }}, store.CauseResharding,
		},
		"a lost write":                              {[]event{heartbeatGone}, store.CauseRollback},
		"a lost joining":                            {[]event{func(e *evidence) { e.known.LastJoin++ }}, store.CauseRollback},
		"a lost write, fenced since":                {[]event{passGone, fencedSince}, nothing},
		"the same, fenced before it saw that write": {[]event{heartbeatGone, fencedSince, func(e *evidence) { e.known.Notes = e.guard.Notes }}, store.CauseRollback},
		"INFO is denied":                            {[]event{func(e *evidence) { e.server = server{Slots: e.server.Slots} }}, nothing},
	} {
		e := quiet()
		for _, happen := range c.events {
			happen(&e)
		}
		before, g := e.guard, nextGuard(e)
		if g.RollCall.isOpen() {
			e.guard, e.rollCallAge = g, rollCallLimit
			g = nextGuard(e)
		}
		got := nothing
		if f := g.Newest(); f != before.Newest() {
			got = strings.TrimSpace(f.Cause + " " + f.Missing)
		} else if g.Proved != 0 {
			got = harmless
		}
		if got != c.want || g.RollCall.isOpen() || !g.Roster.lists("me") {
			t.Errorf("%s: got %q, want %q, with %+v", name, got, c.want, g)
		}
	}
}

func TestOnlyANewReplicaNeedsNoGracePeriod(t *testing.T) {
	for i, happen := range []event{func(*evidence) {}, restarted, promoted, newSidecar} {
		e := quiet()
		alone(&e)
		newReplID(&e)
		if happen(&e); nextGuard(e).RollCall.isOpen() != (i > 0) {
			t.Errorf("case %d: %+v", i, nextGuard(e))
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
