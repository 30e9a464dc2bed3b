package store

import (
	"errors"
	"strings"
	"testing"

	"oncegate/internal/expect"
)

type addressWithPassword struct {
	Address
	password string
}

func (a addressWithPassword) Passwords() []string { return []string{a.password} }

func TestAnErrorThatLosesAPasswordKeepsItsMeaning(t *testing.T) {
	s := &Store{Config: Config{Address: addressWithPassword{password: "oncegate"}}}
	expect.In(t, ErrNeedsSidecar.Error(), "oncegate")
	err := s.Explain(ErrNeedsSidecar)
	expect.Equal(t, "it has the password", strings.Contains(err.Error(), "oncegate"), false)
	expect.Equal(t, "it is the same error", errors.Is(err, ErrNeedsSidecar), true)
}
