// Package encoding reads text as editors and Windows tools leave it.
package encoding

import (
	"bytes"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// AsUTF8 drops a byte-order mark, and converts UTF-16, which Windows PowerShell writes. Without a mark, only
// a JSON object is taken for UTF-16, since a secret's file may hold any bytes.
func AsUTF8(data []byte) []byte {
	var decoder transform.Transformer = transform.Nop
	switch {
	case isJSONInUTF16(data):
		decoder = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case len(data) == 0 || data[0] < 0xEF: // It cannot start with a mark.
		return data
	}
	// These decoders replace what they cannot read, and so never fail.
	converted, _, _ := transform.Bytes(unicode.BOMOverride(decoder), data)
	return converted
}

func isJSONInUTF16(data []byte) bool {
	return bytes.HasPrefix(data, []byte("{\x00")) &&
		bytes.Contains(data, []byte("\"\x00")) &&
		bytes.Contains(data, []byte("}\x00"))
}
