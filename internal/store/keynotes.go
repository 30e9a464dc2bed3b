package store

import (
	"slices"
	"time"
)

const (
	// A sidecar notes its settings for two hours ahead, and does so again when one hour is left.
	renewKeyNoteEvery = time.Hour
	// A note outlasts its tokens by this much, in case max_age is raised.
	keepKeyNotesFor = 30 * 24 * time.Hour
)

// KeyNote records in the guard the settings under which a sidecar serves a signing key, so that a sidecar
// with other settings can allow for them. Its times are Unix milliseconds.
type KeyNote struct {
	Signer       string `json:"signer"`
	SubjectField string `json:"field,omitempty"`
	ClockSkew    int64  `json:"skew,omitempty"`
	// Revoked is set instead of the settings when a token was revoked that is dated
	// too far ahead for a fence to cover it. It is that date.
	Revoked int64 `json:"revoked,omitempty"`

	From    int64 `json:"from"`
	Until   int64 `json:"until"`
	Expires int64 `json:"expires"` // when the note may be deleted
}

func (note KeyNote) wasInForce(signer string, at int64) bool {
	return note.From <= at && at <= note.Until && note.Signer == signer
}

// content is a note without its times. A guard has one note for each content.
func (note KeyNote) content() KeyNote {
	note.From, note.Until, note.Expires = 0, 0, 0
	return note
}

// placesOf finds each content among the notes.
func placesOf(keyNotes []KeyNote) map[KeyNote]int {
	places := make(map[KeyNote]int, len(keyNotes))
	for i, note := range slices.Backward(keyNotes) {
		places[note.content()] = i
	}
	return places
}

// mergeKeyNotes adds no note that has expired, and deletes none.
// Otherwise two sidecars whose clocks differ would undo each other's work.
func mergeKeyNotes(keyNotes, more []KeyNote, now time.Time) []KeyNote {
	keyNotes = slices.Clone(keyNotes)
	places := placesOf(keyNotes)
	for _, note := range more {
		i, found := places[note.content()]
		if found {
			known := &keyNotes[i]
			known.From = min(known.From, note.From)
			known.Until = max(known.Until, note.Until)
			known.Expires = max(known.Expires, note.Expires)
		} else if note.Expires > now.UnixMilli() {
			places[note.content()] = len(keyNotes)
			keyNotes = append(keyNotes, note)
		}
	}
	return keyNotes
}

// equalKeyNotes is asked in each round trip, and nearly always about one slice, which nothing ever changes.
func equalKeyNotes(a, b []KeyNote) bool {
	isSameSlice := len(a) == len(b) && len(a) > 0 && &a[0] == &b[0]
	return isSameSlice || slices.Equal(a, b)
}

// withKeyNotes adds notes, and deletes those that have expired.
func (n Notes) withKeyNotes(more []KeyNote, now time.Time) Notes {
	hasExpired := func(note KeyNote) bool { return note.Expires < now.UnixMilli() }
	n.KeyNotes = slices.DeleteFunc(mergeKeyNotes(n.KeyNotes, more, now), hasExpired)
	return n
}

// Key is a signing key, with the settings of one policy that accepts it.
type Key struct {
	Signer, SubjectField string
	MaxAge, ClockSkew    time.Duration
}

func (k Key) note(now time.Time) KeyNote {
	until := now.Add(2*renewKeyNoteEvery + k.ClockSkew)
	return KeyNote{
		Signer:       k.Signer,
		SubjectField: k.SubjectField,
		ClockSkew:    k.ClockSkew.Milliseconds(),
		From:         now.Add(-k.ClockSkew).UnixMilli(),
		Until:        until.UnixMilli(),
		Expires:      until.Add(k.MaxAge + keepKeyNotesFor).UnixMilli(),
	}
}

// lacksSome reports that one of the keys' notes is missing, or must be renewed.
func (n Notes) lacksSome(wanted []KeyNote) bool {
	places := placesOf(n.KeyNotes)
	return slices.ContainsFunc(wanted, func(note KeyNote) bool {
		i, found := places[note.content()]
		return !found || n.KeyNotes[i].Until < note.Until-renewKeyNoteEvery.Milliseconds()
	})
}
