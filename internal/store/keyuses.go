package store

import (
	"slices"
	"time"
)

const (
	// A sidecar notes its settings for two hours ahead, and does so again when one hour is left.
	renewKeyUseEvery = time.Hour
	// A note outlasts its tokens by this much, in case max_age is raised.
	keepKeyUsesFor = 30 * 24 * time.Hour
)

// KeyUse notes in the guard the settings under which a sidecar serves a signing key, so that a sidecar
// with other settings can allow for them. Its times are Unix milliseconds.
type KeyUse struct {
	Signer       string `json:"signer"`
	SubjectField string `json:"field,omitempty"`
	ClockSkew    int64  `json:"skew,omitempty"`
	// Revoked is set instead of the settings when a token was revoked that is dated too far ahead for a fence to cover it. It is that date.
	Revoked int64 `json:"revoked,omitempty"`

	From    int64 `json:"from"`
	Until   int64 `json:"until"`
	Expires int64 `json:"expires"` // when the note may be deleted
}

func (u KeyUse) wasInForce(signer string, at int64) bool {
	return u.From <= at && at <= u.Until && u.Signer == signer
}

func (u KeyUse) saysTheSameAs(other KeyUse) bool {
	return u.Signer == other.Signer && u.SubjectField == other.SubjectField && u.ClockSkew == other.ClockSkew && u.Revoked == other.Revoked
}

// mergeKeyUses adds no note that has expired, and deletes none. Otherwise two sidecars whose clocks differ would undo each other's work.
func mergeKeyUses(uses, more []KeyUse, now time.Time) []KeyUse {
	uses = slices.Clone(uses)
	for _, u := range more {
		if i := slices.IndexFunc(uses, u.saysTheSameAs); i >= 0 {
			uses[i].From, uses[i].Until, uses[i].Expires = min(uses[i].From, u.From), max(uses[i].Until, u.Until), max(uses[i].Expires, u.Expires)
		} else if u.Expires > now.UnixMilli() {
			uses = append(uses, u)
		}
	}
	return uses
}

// withKeyUses adds notes, and deletes those that have expired.
func (n Notes) withKeyUses(more []KeyUse, now time.Time) Notes {
	n.KeyUses = slices.DeleteFunc(mergeKeyUses(n.KeyUses, more, now), func(u KeyUse) bool { return u.Expires < now.UnixMilli() })
	return n
}

// Key is a signing key, with the settings of one policy that accepts it.
type Key struct {
	Signer, SubjectField string
	MaxAge, ClockSkew    time.Duration
}

func (k Key) use(now time.Time) KeyUse {
	until := now.Add(2*renewKeyUseEvery + k.ClockSkew)
	return KeyUse{
		Signer: k.Signer, SubjectField: k.SubjectField, ClockSkew: k.ClockSkew.Milliseconds(),
		From: now.Add(-k.ClockSkew).UnixMilli(), Until: until.UnixMilli(), Expires: until.Add(k.MaxAge + keepKeyUsesFor).UnixMilli(),
	}
}

// lacks reports that a key's note is missing, or must be renewed.
func (n Notes) lacks(u KeyUse) bool {
	i := slices.IndexFunc(n.KeyUses, u.saysTheSameAs)
	return i < 0 || n.KeyUses[i].Until < u.Until-renewKeyUseEvery.Milliseconds()
}
