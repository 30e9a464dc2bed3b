package testserver

import (
	"net"
	"os/exec"
	"sync"
	"testing"
)

func TestAnAddressIsFreeWhileOtherTestsStartPrograms(t *testing.T) {
	program := Program(t, "true")
	var starters sync.WaitGroup
	t.Cleanup(starters.Wait)
	for range 4 {
		starters.Go(func() {
			for t.Context().Err() == nil {
				_ = exec.Command(program).Run()
			}
		})
	}
	for range 500 {
		listener, err := net.Listen("tcp", Address(t))
		if err != nil {
			t.Fatal(err)
		}
		listener.Close()
	}
}
