package signing

import (
	"crypto/hmac"
	"encoding/base64"
	"math/big"
	"regexp"
)

// itsdangerousDerivations are its ways to make a key of a salt and a secret.
var itsdangerousDerivations = []string{"django-concat", "concat", "hmac", "none"}

// The salts of the serializers and of TimestampSigner, when the caller gives none.
const serializerSalt, signerSalt = "itsdangerous", "itsdangerous.Signer"

var inBase64 = regexp.MustCompile(`^[\w=-]*$`)

// itsdangerous is Flask's URLSafeTimedSerializer and TimestampSigner.
var itsdangerous = Kind{
	Name:           "itsdangerous",
	SubjectField:   "user_id",
	explain:        explainTimestamped,
	open:           openItsdangerous,
	keyDerivations: itsdangerousDerivations,
	separator:      ".",
	salts:          []string{serializerSalt, signerSalt},
	shape:          regexp.MustCompile(`\.[\w-]{6}\.[\w-]{27,}$`),
}

func openItsdangerous(r *reader) Format {
	f := readTimestamped(r, "sha1", ".")
	f.parseTime = parseBigEndian
	f.formatTime = formatBigEndian
	derivation := r.choice("key_derivation", "django-concat", itsdangerousDerivations...)
	secrets := r.secrets()

	var salts []string // The first one signs.
	switch {
	case derivation == "none":
		salts = []string{""}
	case f.textPayload:
		salts = readSalts(r, []string{signerSalt, serializerSalt})
	default:
		salts = readSalts(r, []string{serializerSalt, signerSalt})
	}
	if inBase64.MatchString(f.separator) {
		r.Fault("separator", separatorRule)
		return nil
	}

	f.addKeys(secrets, salts, func(salt, secret string) []byte {
		switch derivation {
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
	return f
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
