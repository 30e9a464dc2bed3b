package signing

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"regexp"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
)

type jwtKey struct {
	key        any
	id, signer string
}

var looksPublic = regexp.MustCompile(`-----BEGIN |"kty"\s*:|^(ssh-|ecdsa-sha2-)`)

// readSecretKeys returns nil after a fault.
func readSecretKeys(r *reader) (keys []jwtKey) {
	for _, secret := range r.secrets() {
		_, notDER := x509.ParsePKIXPublicKey([]byte(secret))
		if notDER == nil || looksPublic.MatchString(secret) {
			r.Fault("secret", "holds a key pair's key, and with a public key as the secret anyone could sign; "+
				"use public_key_file and that key's algorithm")
			return nil
		}
		keys = append(keys, jwtKey{key: []byte(secret), signer: fingerprint([]byte(secret), "jwt")})
	}
	return keys
}

// readPublicKeys returns nil after a fault.
func readPublicKeys(r *reader, method jwt.SigningMethod) []jwtKey {
	file, ok := r.file("public_key_file")
	if !ok {
		return nil
	}
	keys, err := publicKeys(file, method)
	switch {
	case err != nil:
		r.Fault("public_key_file", "%v", err)
	case keys == nil:
		r.Fault("public_key_file", "must name a file with a public key for %s, as PEM or JWK, "+
			"unless jwks_url is set; RSA needs 2048 bits", method.Alg())
	}
	return keys
}

// publicKeys reads PEM or JWKs, and keeps the keys that fit the algorithm.
func publicKeys(file []byte, method jwt.SigningMethod) (keys []jwtKey, err error) {
	read := readPEM
	if json.Valid(file) {
		read = readJWKs
	}
	all, err := read(file)
	if err != nil {
		return nil, err
	}
	for _, k := range all {
		isMeantForIt := (k.Algorithm == "" || k.Algorithm == method.Alg()) && (k.Use == "" || k.Use == "sig")
		if isMeantForIt && fits(k.Key, method) {
			der, _ := x509.MarshalPKIXPublicKey(k.Key) // every key that fits can be
			keys = append(keys, jwtKey{key: k.Key, id: k.KeyID, signer: fingerprint(der, "jwt")})
		}
	}
	return keys, nil
}

var errPrivate = errors.New("holds a private key; give oncegate only the public one")

func readJWKs(file []byte) (keys []jose.JSONWebKey, err error) {
	var set struct{ Keys []json.RawMessage }
	if json.Unmarshal(file, &set) != nil || set.Keys == nil {
		set.Keys = []json.RawMessage{file}
	}
	for _, text := range set.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(text) != nil { // a set may hold kinds of key that are not for us
			continue
		}
		if !key.IsPublic() {
			return nil, errPrivate
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func readPEM(file []byte) (keys []jose.JSONWebKey, err error) {
	for block, rest := pem.Decode(file); block != nil; block, rest = pem.Decode(rest) {
		var key any
		switch block.Type {
		case "PUBLIC KEY":
			key, err = x509.ParsePKIXPublicKey(block.Bytes)
		case "RSA PUBLIC KEY":
			key, err = x509.ParsePKCS1PublicKey(block.Bytes)
		case "CERTIFICATE": // the first is the signer's, and any others are its authorities'
			certificate, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				return nil, err
			}
			return append(keys, jose.JSONWebKey{Key: certificate.PublicKey}), nil
		default:
			err = errPrivate
		}
		if err != nil {
			return nil, err
		}
		keys = append(keys, jose.JSONWebKey{Key: key})
	}
	return keys, nil
}

func fits(key any, method jwt.SigningMethod) bool {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return (method.Alg()[0] == 'R' || method.Alg()[0] == 'P') && key.Size() >= 2048/8
	case *ecdsa.PublicKey:
		curve, ok := method.(*jwt.SigningMethodECDSA)
		return ok && curve.CurveBits == key.Params().BitSize
	case ed25519.PublicKey:
		return method == jwt.SigningMethodEdDSA
	}
	return false
}

// signatureSize is in bytes.
func signatureSize(method jwt.SigningMethod, key any) int {
	switch m := method.(type) {
	case *jwt.SigningMethodHMAC:
		return m.Hash.Size()
	case *jwt.SigningMethodECDSA:
		return 2 * m.KeySize
	}
	public, isRSA := key.(*rsa.PublicKey)
	if isRSA {
		return public.Size()
	}
	return ed25519.SignatureSize
}
