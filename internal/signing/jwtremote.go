package signing

// This file finds the key of a JWT, among keys that may come from a URL and change.

import (
	"encoding/base64"
	"fmt"
	"slices"

	"github.com/golang-jwt/jwt/v5"

	"oncegate/internal/signing/jwks"
)

type keySet struct {
	keys  []jwtKey
	shape Shape
	from  *jwks.Document // nil unless they were fetched
}

func newKeySet(keys []jwtKey, method jwt.SigningMethod) *keySet {
	lengths := []int{0} // Without keys there is no length to cut at.
	for i, key := range keys {
		length := base64.RawURLEncoding.EncodedLen(signatureSize(method, key.key))
		if i == 0 {
			lengths[0] = length
		} else if !slices.Contains(lengths, length) {
			lengths = append(lengths, length)
		}
	}
	return &keySet{keys: keys, shape: base64Shape(".", lengths...)}
}

func (s *keySet) find(kid string, verifies func(jwtKey) bool) (key jwtKey, found bool) {
	for _, key := range s.keys {
		if (kid == "" || key.id == "" || key.id == kid) && verifies(key) {
			return key, true
		}
	}
	return key, false
}

// findKey fetches the keys again for a token that none of them verifies, so that a rotation refuses almost nothing.
// A token whose claims the policy would refuse is not worth that wait. It may be the site's own
// session token, which comes with every request, and no page must stall or fail for it.
func (f *jwtFormat) findKey(kid, claims string, verifies func(jwtKey) bool) (jwtKey, error) {
	set := f.currentKeys()
	key, found := set.find(kid, verifies)
	if !found && f.remote != nil {
		_, err := f.readClaims("", claims, "")
		if err != nil {
			return key, ErrBadSignature
		}
		f.remote.Refresh()
		newer := f.currentKeys()
		if newer != set {
			set = newer
			key, found = set.find(kid, verifies)
		}
	}
	switch {
	case found:
		return key, nil
	case len(set.keys) == 0:
		return key, ErrNoKeys
	}
	return key, ErrBadSignature
}

// currentKeys parses each fetched document once.
func (f *jwtFormat) currentKeys() *keySet {
	set := f.keys.Load()
	if f.remote == nil || f.remote.Latest() == set.from {
		return set
	}
	document := f.remote.Latest()
	keys, skipped, _ := publicKeys(document.Text, f.method) // With none that fits, Ready says so.
	for _, line := range skipped {
		f.remote.WarnOnce(line)
	}
	for i := range keys {
		keys[i].signer = f.signers[0]
	}
	set = newKeySet(keys, f.method)
	set.from = document
	f.keys.Store(set)
	return set
}

// remoteJWT is the one Fetching format.
type remoteJWT struct{ *jwtFormat }

// openRemoteJWT fetches nothing yet. Stores know all its keys by the URL, so that a revocation outlasts a rotation.
func openRemoteJWT(r *reader, f *jwtFormat) Format {
	address := r.text("jwks_url", "")
	remote, err := jwks.At(address)
	if err != nil {
		r.Fault("jwks_url", "%v", err)
		return nil
	}
	f.remote = remote
	f.signers = []string{fingerprint([]byte(address), "jwks")}
	f.keys.Store(newKeySet(nil, f.method))
	return remoteJWT{f}
}

// KeepFresh also reads the new keys, so that one which is skipped is in the log before a link needs it.
func (f remoteJWT) KeepFresh() {
	f.remote.RefreshIfOld()
	f.currentKeys()
}

func (f remoteJWT) Ready() error {
	if len(f.currentKeys().keys) > 0 {
		return nil
	}
	f.remote.Refresh()
	if len(f.currentKeys().keys) > 0 {
		return nil
	}
	err := f.remote.Err()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNoKeys, err)
	}
	return fmt.Errorf("%w: it has no public key for %s, or it has a private one", ErrNoKeys, f.method.Alg())
}
