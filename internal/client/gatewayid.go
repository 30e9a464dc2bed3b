package client

import (
	"hash/maphash"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"
)

// GatewayIDs tells a gateway's request id from a constant. Claims with one id count as one use,
// so an id that never changes would let every token pass for ever.
type GatewayIDs struct {
	// recent has hashes of the latest ids, each beside a hash of the token that it came with.
	recent    [1024]atomic.Uint64
	constants sync.Map // the ids that came with two tokens
	count     atomic.Int32
}

// mostConstants bounds the memory that the ids which are known to be constant can take.
const mostConstants = 1000

var hashSeed = maphash.MakeSeed()

// Trusts is false for an id that does not look random, or that has come with another token.
func (r *GatewayIDs) Trusts(id, token string) bool {
	if !looksRandom(id) {
		return false
	}
	const tokenBits = 1<<20 - 1
	hash := maphash.String(hashSeed, id)
	pair := hash&^tokenBits | maphash.String(hashSeed, token)&tokenBits
	last := r.recent[hash%uint64(len(r.recent))].Swap(pair)

	withAnother := last != pair && last&^tokenBits == pair&^tokenBits
	if withAnother && r.count.Add(1) <= mostConstants {
		r.constants.Store(hash, true)
	}
	_, constant := r.constants.Load(hash)
	return !withAnother && !constant
}

// looksRandom accepts hex such as nginx's $request_id or a UUID, and base 32 or 64 such as a ULID.
// The name of a variable that was not expanded is none of those.
func looksRandom(id string) bool {
	var seen [unicode.MaxASCII + 1]bool
	length, different, hex := 0, 0, true
	for _, c := range id {
		switch {
		case c == '-' || c == '_':
			continue
		case c > unicode.MaxASCII || !unicode.IsLetter(c) && !unicode.IsDigit(c):
			return false
		case !seen[c]:
			seen[c] = true
			different++
		}
		length++
		hex = hex && (c <= '9' || unicode.ToLower(c) <= 'f')
	}
	if hex {
		return length >= 16 && different >= 6
	}
	return length >= 20 && different >= 10 && strings.ContainsAny(id, "0123456789") && strings.ToLower(id) != id
}
