package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// action is what a claim does to its marker in one pipeline.
type action int

const (
	noAction action = iota
	writeMarker
	readMarker
	keepMarker // protect it from erasure, and then read it
)

// markerState is what an action found.
type markerState int

const (
	markerUnread   markerState = iota // a write found a marker there, and SET NX does not say whose
	markerAbsent                      // there is none
	markerCreated                     // a write created it
	markerOurs                        // this very claim wrote it, in a pipeline that was sent twice
	markerRepeated                    // an earlier claim of the same attempt wrote it, and the gateway asks again
	markerTaken                       // another attempt, or another program, wrote it
)

var scriptStates = map[any]markerState{
	"absent":   markerAbsent,
	"created":  markerCreated,
	"ours":     markerOurs,
	"repeated": markerRepeated,
	"taken":    markerTaken,
}

// markerCommands are the commands of one action.
type markerCommands struct {
	action action
	main   redis.Cmder
	before redis.Cmder      // a write that must succeed for main to count
	terms  *redis.StringCmd // nil if the policy allows only a single use, whatever the marker's terms are
}

// beside names a record that belongs to a marker. In a Cluster it is in the marker's slot.
func (s *shard) beside(markerKey, name string) string {
	slot := noSlot
	if s.slot != noSlot {
		slot = slotOf(markerKey)
	}
	return s.key(name+":"+strings.TrimPrefix(markerKey, s.KeyPrefix), slot)
}

func (s *shard) sendAction(ctx context.Context, pipe redis.Pipeliner, a action, c *store.Claim) markerCommands {
	sent := markerCommands{action: a}
	singleUse := c.Terms == store.Terms{}
	switch {
	case c.ExtraUses > 0:
		sent.main = s.sendExtraUse(ctx, pipe, a, c)
	case a == writeMarker:
		if !singleUse {
			terms := fmt.Sprint(c.Terms.Window.Milliseconds(), " ", c.Terms.MoreUses)
			sent.before = pipe.SetNX(ctx, s.beside(c.Key, "terms"), terms, c.TTL)
		}
		sent.main = pipe.SetNX(ctx, c.Key, markerValue(c.Marker()), c.TTL)
	default:
		if a == keepMarker {
			sent.before = pipe.Set(ctx, s.beside(c.Key, "kept"), 1, c.TTL)
		}
		sent.main = pipe.Get(ctx, c.Key)
		if !singleUse {
			sent.terms = pipe.Get(ctx, s.beside(c.Key, "terms"))
		}
	}
	return sent
}

// takeMarker puts the result of an action into the reply.
func (r *reply) takeMarker(sent markerCommands, c *store.Claim) error {
	r.kept = sent.action == keepMarker
	if sent.before != nil && sent.before.Err() != nil {
		return sent.before.Err()
	}
	switch cmd := sent.main.(type) {
	case *redis.BoolCmd:
		if cmd.Val() {
			r.marker, r.secret = markerCreated, c.Secret
		}
	case *redis.Cmd:
		r.marker = scriptStates[cmd.Val()]
	case *redis.StringCmd:
		if errors.Is(cmd.Err(), redis.Nil) {
			r.marker = markerAbsent
			return nil
		}
		if cmd.Err() == nil || redis.HasErrorPrefix(cmd.Err(), "WRONGTYPE") {
			var mayHaveTerms bool
			r.secret = cmd.Val()[min(len(cmd.Val()), markerLength):]
			r.marker, r.firstUse, mayHaveTerms = parseMarker(cmd.Val(), c)
			if mayHaveTerms && sent.terms != nil {
				return r.takeTerms(sent.terms, c)
			}
			return nil
		}
	}
	return sent.main.Err()
}

func (r *reply) takeTerms(get *redis.StringCmd, c *store.Claim) error {
	if errors.Is(get.Err(), redis.Nil) { // A legacy sidecar keeps no terms, so the policy's apply.
		r.terms = c.Terms
		return nil
	}
	var millis int64
	_, err := fmt.Sscan(get.Val(), &millis, &r.terms.MoreUses)
	r.terms.Window = time.Duration(millis) * time.Millisecond
	return cmp.Or(get.Err(), err)
}

// A marker's value is a decimal integer, which Django's cache reads as it is: 1 plus the use's Kind,
// the time of use in Unix milliseconds (13 digits), the attempt (20 digits), and under release_on the claim's Secret.
// A sidecar that knows no kinds takes any first digit but 1 for another program's marker, and refuses the token.
//
// A single use has 0 for the first digit of its time, which no real time has. That says that no policy may
// pass the token again. It needs no second key, and a legacy sidecar still recognises the attempt.
const (
	attemptStart = 1 + 13
	markerLength = attemptStart + 20
	firstDigit   = 1e12 // what that digit counts, which is about 31 years
)

const kindDigits = "123"

func markerValue(m store.Marker) string {
	value := [markerLength]byte{kindDigits[m.Kind]}
	putDigits(value[1:attemptStart], uint64(max(0, m.UsedAt.UnixMilli())))
	putDigits(value[attemptStart:], m.Attempt)
	if m.Terms == (store.Terms{}) {
		value[1] = '0'
	}
	return string(value[:]) + m.Secret
}

func putDigits(digits []byte, n uint64) {
	for i := len(digits) - 1; i >= 0; i, n = i-1, n/10 {
		digits[i] = '0' + byte(n%10)
	}
}

// parseMarker takes any value to mean that the token is spent, unless this same attempt wrote it.
func parseMarker(value string, c *store.Claim) (state markerState, firstUse time.Time, mayHaveTerms bool) {
	use, isOurs := parseUse(value, c.Now)
	switch {
	case !isOurs:
		return markerTaken, firstUse, false
	case value == markerValue(c.Marker()):
		return markerOurs, firstUse, false
	case use.Attempt == c.Attempt:
		return markerRepeated, firstUse, false
	}
	return markerTaken, use.UsedAt, value[1] != '0'
}

// parseUse reads the kind, the time and the attempt of a marker that oncegate wrote.
func parseUse(value string, now time.Time) (use store.Marker, isOurs bool) {
	if len(value) < markerLength {
		return use, false
	}
	kind := strings.IndexByte(kindDigits, value[0])
	millis, timeErr := strconv.ParseInt(value[1:attemptStart], 10, 64)
	attempt, attemptErr := strconv.ParseUint(value[attemptStart:markerLength], 10, 64)
	if kind < 0 || timeErr != nil || attemptErr != nil {
		return use, false
	}
	if value[1] == '0' { // The first digit is the one that brings the time nearest to now.
		millis += (now.UnixMilli() - millis + firstDigit/2) / firstDigit * firstDigit
	}
	return store.Marker{Kind: store.Kind(kind), UsedAt: time.UnixMilli(millis), Attempt: attempt}, true
}
