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
	"strings"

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
	keys, skipped, err := publicKeys(file, method)
	switch {
	case err != nil:
		r.Fault("public_key_file", "%v", err)
	case keys == nil:
		want := "must name a file with a public key for " + method.Alg() + ", as PEM or JWK, " +
			"unless jwks_url is set; RSA needs 2048 bits"
		r.Fault("public_key_file", "%s", strings.Join(append([]string{want}, skipped...), "; "))
	default:
		for _, line := range skipped {
			r.Warn("public_key_file", "%s", line)
		}
	}
	return keys
}

// publicKeys reads PEM or JWKs, and keeps the keys that fit the algorithm. It says why it has skipped each other one.
func publicKeys(file []byte, method jwt.SigningMethod) (keys []jwtKey, skipped []string, err error) {
	var all []jose.JSONWebKey
	if json.Valid(file) {
		all, skipped, err = readJWKs(file)
	} else {
		all, err = readPEM(file)
	}
	if err != nil {
		return nil, nil, err
	}
	for _, k := range all {
		why := whyUnfit(k, method)
		if why != "" {
			skipped = append(skipped, describeSkipped(k.KeyID, why))
			continue
		}
		der, _ := x509.MarshalPKIXPublicKey(k.Key) // every key that fits can be
		keys = append(keys, jwtKey{key: k.Key, id: k.KeyID, signer: fingerprint(der, "jwt")})
	}
	return keys, skipped, nil
}

// whyUnfit is "" for a key that can verify by this method.
func whyUnfit(k jose.JSONWebKey, method jwt.SigningMethod) string {
	public, isRSA := k.Key.(*rsa.PublicKey)
	switch {
	case k.Use != "" && k.Use != "sig":
		return "its use is not sig"
	case k.Algorithm != "" && k.Algorithm != method.Alg():
		return "its alg is not " + method.Alg()
	case !fits(k.Key, method):
		return "it is not the kind of key that " + method.Alg() + " takes"
	case isRSA && public.Size() < 2048/8:
		return "it has fewer than 2048 bits"
	}
	return ""
}

var errPrivate = errors.New("holds a private key; give oncegate only the public one")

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
		return method.Alg()[0] == 'R' || method.Alg()[0] == 'P'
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
