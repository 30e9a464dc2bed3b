package locate

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/result"
)

func watchAll(p *Rules, declared string, body []byte) error {
	w := expect.Must(NewSite(p).Watch(get("/", "Content-Type: "+declared), p, p.fresh()))
	for piece := range slices.Chunk(body, 8<<10) {
		_, err := w.Add(piece, false)
		if err != nil {
			return err
		}
	}
	_, err := w.Add(nil, true)
	return err
}

func TestAFileIsNotCutOffWhateverItIsSentAs(t *testing.T) {
	p := policy("default", "django", nil, "query:t")
	file := make([]byte, 24<<20)
	expect.Must(rand.NewChaCha8([32]byte{}).Read(file))
	expect.Equal(t, "as a form", watchAll(p, "application/x-www-form-urlencoded", file), nil)

	// These starts look like those of JSON in some encoding.
	for i, start := range []string{"{", "{\x00", "\x00{", "\x00\x00\x00{", "\xff\xfe", "\xff\xfe\x00\x00", `{"`, "{\x00\"\x00", "/*"} {
		for n := range 20 {
			body := append([]byte(start), file[(i*20+n)<<15:][:30001]...)
			expect.Equal(t, fmt.Sprintf("starting with %q", start), watchAll(p, "application/octet-stream", body), nil)
		}
	}
}

func TestAWatchMakesABoundedNumberOfChecks(t *testing.T) {
	p := policy("default", "django", nil)
	decoy := "token=a:" + strings.Repeat("b", 43) + "&a=" + strings.Repeat("c", 1000) + "&"
	err := watchAll(p, "", []byte(strings.Repeat(decoy, 100)))
	expect.Equal(t, "the result", result.RefusalFor(err).Result, result.TooLarge)
}
