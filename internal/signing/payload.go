package signing

import (
	"bytes"
	"compress/zlib"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// decodePayload turns a token's value into JSON. Call it only once the signature holds:
// it inflates.
func decodePayload(value string, text bool) (json.RawMessage, error) {
	if text {
		return quote(value)
	}
	value, compressed := strings.CutPrefix(value, ".")
	data, err := base64.RawURLEncoding.DecodeString(value)
	if err != nil {
		return nil, ErrBadPayload
	}
	if compressed {
		data, err = inflate(data)
		if err != nil {
			return nil, err
		}
	}
	if !utf8.Valid(data) || !json.Valid(data) {
		return nil, ErrBadPayload
	}
	return data, nil
}

func quote(text string) (json.RawMessage, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if !utf8.ValidString(text) || encoder.Encode(text) != nil {
		return nil, ErrBadPayload
	}
	return bytes.TrimSpace(out.Bytes()), nil
}

func inflate(data []byte) ([]byte, error) {
	reader, err := zlib.NewReader(bytes.NewReader(data))
	if err != nil {
		return nil, ErrBadPayload
	}
	data, err = io.ReadAll(io.LimitReader(reader, MaxPayload+1))
	if len(data) > MaxPayload {
		return nil, ErrTooLarge
	}
	if err != nil {
		return nil, ErrBadPayload
	}
	return data, nil
}

func encodePayload(payload string, text bool) (string, error) {
	if !utf8.ValidString(payload) {
		return "", errors.New("the payload is not UTF-8")
	}
	if text {
		return payload, nil
	}
	var compact bytes.Buffer
	err := json.Compact(&compact, []byte(payload))
	if err != nil {
		return "", fmt.Errorf("the payload is not JSON (%w); set payload: text to sign a plain string", err)
	}
	return base64.RawURLEncoding.EncodeToString(escapeNonASCII(compact.String())), nil
}

// escapeNonASCII is needed because Django decodes a payload as Latin-1.
func escapeNonASCII(document string) []byte {
	var out []byte
	for _, r := range document {
		if r < utf8.RuneSelf {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// AsObject is nil unless the payload is a JSON object.
func AsObject(payload string) (object map[string]json.RawMessage) {
	_ = json.Unmarshal([]byte(payload), &object)
	return object
}

// WithField edits the text of an object, so that the user's order and digits stay as they are.
func WithField(object, name string, value any) string {
	open := strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(object), "}"))
	if open != "{" {
		open += ","
	}
	field, _ := json.Marshal(map[string]any{name: value}) // only strings and valid JSON come here
	return open + string(field[1:])
}
