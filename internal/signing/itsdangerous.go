package signing

import (
	"crypto/hmac"
	"encoding/base64"
	"math/big"
	"regexp"
)

// keyDerivations are itsdangerous's ways to make a key of a salt and a secret.
var keyDerivations = []string{"django-concat", "concat", "hmac", "none"}

// The salts of the serializers and of TimestampSigner, when the caller gives none.
const serializerSalt, signerSalt = "itsdangerous", "itsdangerous.Signer"

var inBase64 = regexp.MustCompile(`^[\w=-]*$`)

// itsdangerous is Flask's URLSafeTimedSerializer and TimestampSigner.
var itsdangerous = Kind{
	Name:           "itsdangerous",
	Algorithms:     hashNames,
	SubjectField:   "user_id",
	KeyDerivations: keyDerivations,
	defaults:       Options{Algorithm: "sha1", Separator: ".", KeyDerivation: "django-concat"},
	salts:          []string{serializerSalt, signerSalt},
	shape:          regexp.MustCompile(`\.[\w-]{6}\.[\w-]{27,}$`),
	reads: func(o Options) []string {
		if o.KeyDerivation == "none" {
			return []string{"secret", "separator", "payload", "key_derivation"}
		}
		return []string{"secret", "separator", "payload", "key_derivation", "salt"}
	},
	open: openItsdangerous,
}

func openItsdangerous(o Options) (Format, error) {
	if inBase64.MatchString(o.Separator) {
		return nil, errSeparator
	}
	salts := []string{serializerSalt, signerSalt} // the first one signs
	if o.Text {
		salts = []string{signerSalt, serializerSalt}
	}
	if o.KeyDerivation == "none" {
		salts = salts[:1]
	}
	f := &timestamped{Options: o, parseTime: parseBigEndian, formatTime: formatBigEndian}
	f.derive(salts, func(salt, secret string) []byte {
		switch o.KeyDerivation {
		case "concat":
			return f.digest(salt + secret)
		case "hmac":
			mac := hmac.New(f.hash, []byte(secret))
			mac.Write([]byte(salt))
			return mac.Sum(nil)
		case "none":
			return []byte(secret)
		}
		return f.digest(salt + "signer" + secret)
	})
	return f, nil
}

func parseBigEndian(s string) (int64, bool) {
	const longest = 5 // thirty thousand years
	data, err := base64.RawURLEncoding.DecodeString(s)
	if err != nil || len(data) == 0 || len(data) > longest {
		return 0, false
	}
	return new(big.Int).SetBytes(data).Int64(), true
}

func formatBigEndian(n int64) string {
	return base64.RawURLEncoding.EncodeToString(big.NewInt(n).Bytes())
}
