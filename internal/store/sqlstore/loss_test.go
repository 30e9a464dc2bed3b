package sqlstore

import (
	"testing"
	"time"

	"oncegate/internal/store"
)

func TestWhatTheEvidenceMeans(t *testing.T) {
	const nothing, wait, now = "", "a grace period", 9_000_000
	fenced := func(e *evidence, at int64) { e.guard.Fences = []store.Fence{{LostAt: at / 1000}} }
	newSidecar := func(e *evidence) { e.known, e.memory = store.GuardFile{}, memory{} }
	for name, c := range map[string]struct {
		happen func(*evidence)
		want   string
	}{
		"nothing":                         {func(*evidence) {}, nothing},
		"a sidecar joins":                 {newSidecar, nothing},
		"a first deployment":              {func(e *evidence) { newSidecar(e); e.guard = guard{} }, nothing},
		"the same, not trusted":           {func(e *evidence) { newSidecar(e); e.guard, e.mayBeNew = guard{}, false }, store.CauseEmptied},
		"a restart":                       {func(e *evidence) { e.server = "another" }, wait},
		"no guard":                        {func(e *evidence) { e.guard = guard{} }, store.CauseEmptied},
		"another guard":                   {func(e *evidence) { e.guard.ID = "H" }, store.CauseEmptied},
		"the same, fenced since":          {func(e *evidence) { e.guard.ID = "H"; fenced(e, now) }, nothing},
		"the same, fenced too early":      {func(e *evidence) { e.guard.ID = "H"; fenced(e, 1_000_000) }, store.CauseEmptied},
		"its own write is gone":           {func(e *evidence) { e.counts["own"]-- }, store.CauseRollback},
		"and others wrote since":          {func(e *evidence) { e.counts["own"]--; e.counts["other"] = now }, store.CauseRollback},
		"another's write is gone":         {func(e *evidence) { delete(e.counts, "other") }, store.CauseRollback},
		"an old heartbeat is deleted":     {func(e *evidence) { e.counts[deletedWriters] = e.counts["own"]; delete(e.counts, "own") }, nothing},
		"only the markers are gone":       {func(e *evidence) { e.markerFound = false }, store.CauseEmptied},
		"an older main file":              {func(e *evidence) { e.mainFile.Count-- }, store.CauseRollback},
		"the same, after a VACUUM":        {func(e *evidence) { e.mainFile = mainFile{Schema: 1} }, nothing},
		"only revocations are gone":       {func(e *evidence) { e.Revocation.Signer = "s" }, store.CauseEmptied},
		"another guard, its fence lifted": {func(e *evidence) { e.guard.ID = "H"; fenced(e, now); e.guard.Fences[0].Lifted = true }, store.CauseEmptied},
	} {
		e := evidence{
			now: time.UnixMicro(now), guard: guard{guardVersion, store.Guard{ID: "G"}, "one"}, server: "one", mayBeNew: true,
			counts: map[string]int64{"own": 2_000_000, "other": 3_000_000}, markerFound: true, mainFile: mainFile{Count: 5}, known: store.GuardFile{Guard: "G"},
			memory: memory{Own: heartbeat{"own", 2_000_000}, Newest: heartbeat{"other", 3_000_000}, Marker: marker{TokenID: "a"}, MainFile: mainFile{Count: 5}},
		}
		c.happen(&e)
		g, got := nextGuard(e), nothing
		if g.Newest() != e.guard.Newest() {
			got = g.Newest().Cause
		} else if g.InGracePeriod(e.now) {
			got = wait
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
		g.ID = "accepted"
		if e.guard, e.known, e.memory = g, (store.GuardFile{Guard: g.ID, Notes: g.Notes}), nextMemory(e); causeOfLoss(e) != "" {
			t.Errorf("%s: it is taken for a loss a second time", name)
		}
	}
}
