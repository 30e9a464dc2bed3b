package kept

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
)

func TestKeysAreThoseOfHKDF(t *testing.T) {
	keys := keysFrom("secret", "token")
	for purpose, length := range map[string]int{"one": 8, "another": 16, "a third": 32} {
		want := expect.Must(hkdf.Key(sha256.New, []byte("secret"), []byte("token"), purpose, length))
		expect.Equal(t, purpose, string(keys.derive(purpose, length)), string(want))
	}
}

func TestOnlyItsSenderOpensAnAnswer(t *testing.T) {
	asked := client.Request{Method: "POST", URI: "/a", Body: []byte("b")}
	sender := NewSender("secret", "token", asked)
	for _, answer := range []Answer{
		{Status: 204, Header: http.Header{}},
		{Status: 302, Header: http.Header{"Set-Cookie": {"a=1", "b=\xe9"}}, Body: []byte("\r\n\r\n\x00")},
	} {
		opened := expect.Must(sender.Open(sender.Seal(answer), nil))
		expect.Equal(t, "the answer", fmt.Sprint(*opened), fmt.Sprint(answer))

		for what, other := range map[string]*Sender{
			"another secret": NewSender("other", "token", asked),
			"another token":  NewSender("secret", "other", asked),
			"a moved byte":   NewSender("secret", "token", client.Request{Method: "POST", URI: "/ab"}),
			"a part of it":   NewSender("secret", "token", client.Request{Method: "POST", URI: "/a", Body: []byte("b"), Header: http.Header{"Range": {"bytes=1-"}}}),
		} {
			_, err := other.Open(sender.Seal(answer), nil)
			expect.Equal(t, what, err, errNotAnAnswer)
			expect.Equal(t, what+" has the same id", other.AnswerID == sender.AnswerID, false)
		}
		changed := sender.Seal(answer)
		changed[len(changed)/2]++
		for _, sealed := range [][]byte{changed, changed[:3], nil} {
			_, err := sender.Open(sealed, nil)
			expect.Equal(t, "a damaged answer", err, errNotAnAnswer)
		}
	}
}

func TestTheClientGetsEveryByteWhateverIsKept(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // Seeded on purpose.
	var budget Budget
	for range 300 {
		body := make([]byte, random.IntN(1<<random.IntN(18)+1))
		for i := range body {
			body[i] = byte(i % 251)
		}
		size, room := max(1, len(body)+random.IntN(5)-2), []int{0, 1 << 20}[random.IntN(2)]
		wrap := []func(io.Reader) io.Reader{iotest.HalfReader, iotest.DataErrReader}[random.IntN(2)]
		var calls int
		var recorded []byte
		var wasWhole bool
		limits := Limits{Size: size, Until: time.Now().Add(time.Hour), Share: budget.NewShare(room)}
		r := Record(io.NopCloser(wrap(bytes.NewReader(body))), limits, func(body []byte, how End) {
			calls, recorded, wasWhole = calls+1, bytes.Clone(body), how == Whole
		})

		expect.Equal(t, "the client's copy", bytes.Equal(expect.Must(io.ReadAll(iotest.HalfReader(r))), body), true)
		expect.Equal(t, "calls before the client has it all", calls, 1)
		if room > 0 || len(body) < freeBytes || len(body) > freeBytes+1 {
			expect.Equal(t, fmt.Sprint(len(body), " bytes are kept under ", size, " and ", room), wasWhole, len(body) <= size && (room > 0 || len(body) < freeBytes))
		}
		expect.Equal(t, "the recording", !wasWhole || bytes.Equal(recorded, body), true)
		expect.Equal(t, "the budget afterwards", budget.taken.Load(), 0)
	}
}

func TestARecordingGoesOnWithoutItsClient(t *testing.T) {
	var budget Budget
	var kept int
	limits := Limits{Size: 1 << 20, Until: time.Now().Add(time.Hour), Share: budget.NewShare(1 << 20)}
	r := Record(io.NopCloser(strings.NewReader(strings.Repeat("a", 100_000))), limits, func(body []byte, _ End) { kept = len(body) })
	r.Close()
	expect.Equal(t, "bytes", kept, 100_000)
}

func TestARecordingIsGivenUpInTimeAndTheStreamGoesOn(t *testing.T) {
	source, application := io.Pipe()
	wasWhole := true
	limits := Limits{Size: 100, Until: time.Now().Add(10 * time.Millisecond), Share: new(Budget).NewShare(0)}
	r := Record(source, limits, func(_ []byte, how End) { wasWhole = how == Whole })
	go func() {
		<-r.Recorded()
		fmt.Fprint(application, "late")
		fmt.Fprint(application, ", and later")
		application.Close()
	}()
	expect.Equal(t, "the stream", string(expect.Must(io.ReadAll(r))), "late, and later")
	expect.Equal(t, "kept", wasWhole, false)
}
