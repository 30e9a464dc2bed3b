package testserver

// This file keeps what the tests of one package share, until the last of them has ended.

import (
	"flag"
	"slices"
	"sync"
	"testing"
)

// cleanups are those of everything that is shared.
var cleanups struct {
	sync.Mutex
	willRun bool
	list    []func()
}

// Run runs a package's tests, and then stops the servers that they have shared. It is for TestMain.
func Run(m *testing.M) {
	_ = flag.Set("test.parallel", "8") // These tests mostly wait, and -parallel still wins.
	cleanups.willRun = true
	m.Run()
	for _, cleanup := range slices.Backward(cleanups.list) {
		cleanup()
	}
}

// Shared is a value that is made for the first test that needs it, and cleaned up at the end of Run.
type Shared[T comparable] struct {
	Start func(testing.TB) T

	mu    sync.Mutex
	value T
}

// Get calls Start again if it skipped or failed its test, so that every test gives its own reason.
func (s *Shared[T]) Get(t testing.TB) T {
	t.Helper()
	if !cleanups.willRun {
		t.Fatal("nothing would stop the shared server: call testserver.Run in TestMain")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var none T
	if s.value == none {
		s.value = s.Start(wholePackage{t})
	}
	return s.value
}

// wholePackage is a test whose cleanups wait for the end of Run.
type wholePackage struct{ testing.TB }

func (wholePackage) Cleanup(cleanup func()) {
	cleanups.Lock()
	defer cleanups.Unlock()
	cleanups.list = append(cleanups.list, cleanup)
}

// Failed keeps a cleanup from logging to a test that has ended.
func (wholePackage) Failed() bool { return false }
