package sqlstore

// This file decides whether the database has lost writes. It does no I/O and reads no clock.

import (
	"time"

	"oncegate/internal/store"
)

const guardVersion = 1

// guard is the one row of oncegate_guard.
type guard struct {
	Version int `json:"version"`
	store.Guard
	// Server changes with a restart, a failover or a restore, any of which may or may not have lost writes.
	Server string `json:"server"`
}

// heartbeat is a row of oncegate_heartbeats. Each process has its own, and raises it in every transaction that
// spends or revokes. What a restore or a failover brings back is all the commits up to some moment. So if a
// heartbeat is still there, so is all that was committed before it.
type heartbeat struct {
	Writer string `json:"writer"`
	Count  int64  `json:"count"` // the time in Unix microseconds, or more if an earlier count was that high
}

// deletedWriters is the row that stands for the deleted heartbeats of processes that ended long ago.
const deletedWriters = "deleted"

// memory is what a sidecar has seen committed. It is in state_dir before the token of that commit passes.
type memory struct {
	Version int       `json:"version"`
	Own     heartbeat `json:"own"`
	Newest  heartbeat `json:"newest"` // of any sidecar
	// Marker and Revocation are the last that it wrote.
	// They show a loss in one table alone, which leaves the heartbeats as they are.
	Marker     marker   `json:"marker"`
	Revocation marker   `json:"revocation"`
	MainFile   mainFile `json:"main_file"`
}

// mainFile describes SQLite's main file without its write-ahead log. Its highest heartbeat
// only grows, so a lower one shows an older file that was put back beside a newer log.
type mainFile struct {
	Count int64 `json:"count"`
	// A change of schema, such as VACUUM, moves pages. Until the log has been copied back
	// whole, the main file can show any count. Only one of TrustFrom or more is believed.
	Schema    int64 `json:"schema"`
	TrustFrom int64 `json:"trust_from"`
}

// marker names a row of oncegate_uses.
// With no TokenID, it names the cutoff TargetForgotten, which each revocation raises.
type marker struct {
	TokenID  string `json:"token_id"`
	Signer   string `json:"signer"`
	IssuedAt int64  `json:"issued_at"`
}

// evidence is all that is known about whether the database still has its markers.
type evidence struct {
	now time.Time

	// What the database says.
	guard                        guard
	server                       string
	counts                       map[string]int64 // the heartbeats that the sidecar remembers, and the newest
	markerFound, revocationFound bool             // the remembered one is there, or oncegate itself deleted it
	mainFile                     mainFile         // its Count is what the sidecar remembers, if it could not be read

	// What this sidecar knew before.
	known store.GuardFile
	memory

	mayBeNew bool // a missing guard may mean a first deployment, or a legacy sidecar's tables
}

// nextGuard returns the guard as it should be. If that is the guard that the database has, nothing has happened.
// A guard that replaces a missing one has no ID yet.
func nextGuard(e evidence) guard {
	g := e.guard
	g.Version = guardVersion
	g.Server = e.server
	g.Notes = g.Merge(e.known.Notes, e.now)
	cause := causeOfLoss(e)
	if cause != "" {
		// The fence covers the last pass, even if the clock was set back.
		g.Guard = g.Fenced(store.Fence{Cause: cause, LostAt: max(e.now.UnixMilli(), e.Own.Count/1000)}, e.known)
	} else if g.ID != "" && e.server != e.guard.Server {
		g.GraceUntil = e.now.Add(store.GracePeriod).UnixMilli()
	}
	return g
}

// causeOfLoss returns why markers may be gone, or "" if none are or if another sidecar's fence already covers them.
func causeOfLoss(e evidence) string {
	lastWrite := time.UnixMicro(max(e.Own.Count, e.Newest.Count))
	switch {
	case e.guard.ID == "" && e.known.Guard == "" && e.mayBeNew:
		return ""
	case e.guard.ID == "", e.guard.WasReplacedUnfenced(e.known, lastWrite): // an empty database, or another one
		return store.CauseEmptied
	case e.guard.Covers(e.known.Notes, lastWrite):
		return ""
	case e.forgot(e.Own), e.forgot(e.Newest): // a backup, or a replica that lagged
		return store.CauseRollback
	case e.mainFile.Schema == e.MainFile.Schema && e.mainFile.Count < e.MainFile.Count:
		return store.CauseRollback
	case e.Marker != marker{} && !e.markerFound, e.Revocation != marker{} && !e.revocationFound:
		return store.CauseEmptied
	}
	return ""
}

func (e evidence) forgot(h heartbeat) bool {
	count, found := e.counts[h.Writer]
	if !found {
		count = e.counts[deletedWriters]
	}
	return count < h.Count
}

// nextMemory is what the sidecar remembers once the guard fits the evidence. What a fence now covers is forgotten.
func nextMemory(e evidence) memory {
	m := e.memory
	m.Version = store.StateVersion
	if e.forgot(m.Own) {
		m.Own = heartbeat{}
	}
	if e.forgot(m.Newest) {
		m.Newest = heartbeat{}
	}
	if !e.markerFound {
		m.Marker = marker{}
	}
	if !e.revocationFound {
		m.Revocation = marker{}
	}
	for writer, count := range e.counts {
		if count > m.Newest.Count {
			m.Newest = heartbeat{writer, count}
		}
	}
	if e.mainFile.Schema != m.MainFile.Schema || e.mainFile.Count < m.MainFile.Count {
		m.MainFile = mainFile{Schema: e.mainFile.Schema, TrustFrom: m.Newest.Count + 1}
	} else if e.mainFile.Count >= m.MainFile.TrustFrom && e.mainFile.Count <= m.Newest.Count {
		m.MainFile.Count = e.mainFile.Count
	}
	return m
}
