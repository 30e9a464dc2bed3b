// Package kept records an answer on its way to a client, and encrypts it for that one sender.
// The store gets neither the sender's secret nor the key, so it holds nothing that can be read.
package kept

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"mime"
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

	key []byte
}

// NewSender needs a secret that cannot be guessed, and that the store never sees.
func NewSender(secret, tokenID string, r client.Request) *Sender {
	derive := func(purpose string, length int) []byte {
		key, _ := hkdf.Key(sha256.New, []byte(secret), []byte(tokenID), purpose, length) // Only a huge length fails.
		return key
	}
	s := &Sender{Tag: hex.EncodeToString(derive("oncegate sender", 16))}
	if !r.MoreBody {
		asked := string(digest(r))
		s.AnswerID = hex.EncodeToString(derive("oncegate answer id "+asked, 16))
		s.key = derive("oncegate answer key "+asked, 32)
	}
	return s
}

// digest is equal for two requests that ask the same thing.
// It leaves out a multipart body's boundary, which a browser chooses anew each time that it sends a form.
func digest(r client.Request) []byte {
	hash := sha256.New()
	add := func(part []byte) {
		hash.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
		hash.Write(part)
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
	return hash.Sum(nil)
}
