package signing

// This file reads public keys that are written as JWKs.

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

// readJWKs skips a key that it cannot read, since a set may hold kinds of key that are not for us.
func readJWKs(file []byte) (keys []jose.JSONWebKey, skipped []string, err error) {
	var set struct{ Keys []json.RawMessage }
	if json.Unmarshal(file, &set) != nil || set.Keys == nil {
		set.Keys = []json.RawMessage{file}
	}
	for _, text := range set.Keys {
		members := AsObject(string(text))
		var key jose.JSONWebKey
		err := key.UnmarshalJSON(normalJWK(members))
		switch {
		case err != nil:
			skipped = append(skipped, describeSkipped(Scalar(members["kid"]), "it cannot be read: "+causeOf(err)))
		case !key.IsPublic():
			return nil, nil, errPrivate
		default:
			keys = append(keys, key)
		}
	}
	return keys, skipped, nil
}

// normalJWK takes what PyJWT takes, and go-jose does not: numbers in either kind of
// base64, with or without padding, and any certificates and thumbprints, which verify nothing.
func normalJWK(members map[string]json.RawMessage) []byte {
	normal := map[string]any{}
	for name, value := range members {
		if !strings.HasPrefix(name, "x5") {
			normal[name] = value
		}
	}
	for _, name := range []string{"n", "e", "x", "y"} {
		number := Scalar(members[name])
		if number != "" {
			normal[name] = without(toURLAlphabet.Replace(number), func(c rune) bool { return c == '=' || c <= ' ' })
		}
	}
	normal["kid"] = Scalar(members["kid"]) // It may be a number.

	text, _ := json.Marshal(normal) // It holds only strings and valid JSON.
	return text
}

// causeOf leaves out the library's name, and any value that it quotes, which could be a part of a private key.
func causeOf(err error) string {
	cause := strings.TrimPrefix(err.Error(), "go-jose/go-jose: ")
	return strings.TrimSpace(cause[:strings.IndexAny(cause+"'", `'"`)])
}

func describeSkipped(kid, why string) string {
	if kid == "" {
		return "a key with no kid is skipped, since " + why
	}
	return fmt.Sprintf("the key %.64q is skipped, since %s", kid, why)
}
