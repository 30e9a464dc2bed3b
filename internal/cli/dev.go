package cli

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"oncegate/internal/failure"
)

// inThrowAwayFolder runs an action with a secret and a store that are gone afterwards.
func inThrowAwayFolder(call Call, action func(Call) error) error {
	dir, err := os.MkdirTemp("", "oncegate-dev-")
	if err != nil {
		return failure.Of(err)
	}
	defer os.RemoveAll(dir)
	secretFile := filepath.Join(dir, "secret")
	err = os.WriteFile(secretFile, []byte(rand.Text()), 0o600)
	// Given as flags, so that they beat whatever the environment holds for a real deployment.
	for name, value := range map[string]string{
		"config": "", "secret-file": secretFile, "mode": "blacklist", "registry-table": "",
		"state-dir": dir, "store": "sqlite:" + filepath.Join(dir, "oncegate.db"),
	} {
		if call.Flags.Changed(name) {
			return fmt.Errorf("--dev makes its own secret and store, so it takes no --%s", name)
		}
		err = errors.Join(err, call.Flags.Set(name, value))
	}
	if err != nil {
		return failure.Of(err)
	}
	return action(call)
}

// PrintTrial prints the curl line of serve --dev.
func (Call) PrintTrial(address, token string) {
	target := "'http://" + address
	if _, _, err := net.SplitHostPort(address); err != nil {
		target = "--unix-socket '" + address + "' 'http://localhost"
	}
	token = strings.ReplaceAll(url.QueryEscape(token), "%3A", ":") // the colons make it recognisable
	fmt.Printf("\nRun this twice. It passes once, and is then refused as replayed:\n\ncurl %s/verify?token=%s'\n\n", target, token)
}
