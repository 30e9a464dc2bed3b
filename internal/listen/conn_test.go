package listen

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
)

func TestRequestsArriveWholeHoweverTheyAreCut(t *testing.T) {
	group := NewListeners(time.Second, time.Minute)
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = w.Write(expect.Must(io.ReadAll(r.Body))) })
	address := expect.Must(group.Open(Server{At: "127.0.0.1:0", Handler: echo, MaxConnections: 10})).Address
	group.Serve()
	t.Cleanup(func() { expect.Must(0, group.Stop()) })

	bodies := []string{"", "a", "", "", "bc", strings.Repeat("d", 4097), "e"}
	var stream []byte
	for _, body := range bodies {
		stream = fmt.Appendf(stream, "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	}
	for _, size := range []int{1, 2, 50, len(stream)} {
		conn := expect.Must(net.Dial("tcp", address))
		expect.Must(0, conn.SetDeadline(time.Now().Add(20*time.Second)))
		for rest := stream; len(rest) > 0; {
			rest = rest[expect.Must(conn.Write(rest[:min(size, len(rest))])):]
		}
		answers := bufio.NewReader(conn)
		for i, want := range bodies {
			response, err := http.ReadResponse(answers, nil)
			if err != nil {
				t.Fatalf("in pieces of %d, request %d: %v", size, i, err)
			}
			if got := expect.Must(io.ReadAll(response.Body)); string(got) != want {
				t.Errorf("in pieces of %d, request %d had the body %q", size, i, got)
			}
			response.Body.Close()
		}
		conn.Close()
	}
}
