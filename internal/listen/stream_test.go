package listen

import (
	"net/http"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func TestAPausedStreamGivesWayWhenTheListenerIsFull(t *testing.T) {
	paused, sentAway := make(chan struct{}), make(chan bool, 1)
	listeners := NewListeners(0, 1)
	address := expect.Must(listeners.StartProxy("127.0.0.1:0", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			return
		}
		StartStreaming(w, r, false)
		open, resume := Pause(r)
		defer resume()
		close(paused)
		select {
		case <-open.Done():
			sentAway <- true
		case <-time.After(40 * time.Second):
			sentAway <- false
		}
	})))
	t.Cleanup(func() { _ = listeners.Stop() })

	conn := testserver.Client(address).Begin("POST /", "Content-Length: 1")
	defer conn.Close()
	<-paused
	expect.Equal(t, "the next client", testserver.Client(address).Ask("GET /").Status, http.StatusOK)
	expect.Equal(t, "the paused handler was told", <-sentAway, true)
}
