// Package kept records an answer on its way to a client, and encrypts it for that one sender.
// The store gets neither the sender's secret nor the key, so it holds nothing that can be read.
package kept

import (
	"bytes"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"hash"
	"mime"
	"strconv"
	"strings"

	"oncegate/internal/client"
)

// Sender is a client with a secret, asking one thing with one token.
type Sender struct {
	// Tag is the same in all its requests with the token.
	Tag string
	// AnswerID is the same in all those that ask the same thing.
	// It is "" if the body was too large to hold, since no repeat could be compared with it.
	AnswerID string
	// Asks is set for a caller. It stands for what it asks, whatever its credential, and gives none of that away.
	Asks uint64

	key []byte
}

// NewSender needs a secret that cannot be guessed, and that the store never sees.
func NewSender(secret, tokenID string, r client.Request) *Sender {
	if r.MoreBody {
		return newSender(secret, tokenID, "")
	}
	return newSender(secret, tokenID, string(digest(r)))
}

// NewCaller is the Sender of a request with an idempotency key, whose body is whole.
// Its secret is the key with whose key it is. Its answer opens only with the same credential.
func NewCaller(secret, credential, tokenID string, r client.Request) *Sender {
	asked := string(digest(r))
	s := newSender(strconv.Quote(credential)+secret, tokenID, asked)
	s.Asks = binary.BigEndian.Uint64(keysFrom(secret, tokenID).derive("oncegate request "+asked, 8))
	return s
}

func newSender(secret, tokenID, asked string) *Sender {
	keys := keysFrom(secret, tokenID)
	s := &Sender{Tag: hex.EncodeToString(keys.derive("oncegate sender", 16))}
	if asked != "" {
		s.AnswerID = hex.EncodeToString(keys.derive("oncegate answer id "+asked, 16))
		s.key = keys.derive("oncegate answer key "+asked, 32)
	}
	return s
}

// keys is HKDF with SHA-256, after its first step. The package hkdf would set up two new HMACs for each key.
type keys struct{ mac hash.Hash }

func keysFrom(secret, tokenID string) keys {
	extracted, _ := hkdf.Extract(sha256.New, []byte(secret), []byte(tokenID)) // It fails only in FIPS mode.
	return keys{hmac.New(sha256.New, extracted)}
}

// derive gives up to 32 bytes, which is HKDF's first block.
func (k keys) derive(purpose string, length int) []byte {
	k.mac.Reset()
	k.mac.Write(append([]byte(purpose), 1))
	return k.mac.Sum(nil)[:length]
}

// digest is equal for two requests that ask the same thing.
// It leaves out a multipart body's boundary, which a browser chooses anew each time that it sends a form.
func digest(r client.Request) []byte {
	sum := sha256.New()
	add := func(part []byte) {
		sum.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
		sum.Write(part)
	}
	mediaType, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	for _, part := range []string{r.Method, r.URI, mediaType, r.Header.Get("Range")} {
		add([]byte(part))
	}
	if strings.HasPrefix(mediaType, "multipart/") && params["boundary"] != "" {
		for part := range bytes.SplitSeq(r.Body, []byte("--"+params["boundary"])) {
			add(part)
		}
	} else {
		add(r.Body)
	}
	return sum.Sum(nil)
}
