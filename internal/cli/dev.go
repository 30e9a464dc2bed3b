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

	"github.com/spf13/pflag"

	"oncegate/internal/failure"
	"oncegate/internal/settings"
)

// serveDev serves on loopback, with a secret and a store that are gone afterwards.
func serveDev(c call) error {
	dir, err := os.MkdirTemp("", "oncegate-dev-")
	if err != nil {
		return failure.Mark(err)
	}
	defer os.RemoveAll(dir)
	secretFile := filepath.Join(dir, "secret")
	// With its file there already, the store does not warn that it is new.
	err = errors.Join(
		os.WriteFile(secretFile, []byte(rand.Text()), 0o600),
		os.WriteFile(filepath.Join(dir, "oncegate.db"), nil, 0o600),
	)
	// Given as flags, so that they beat whatever the environment holds for a real deployment.
	for name, value := range map[string]string{
		"config": "", "secret-file": secretFile, "mode": "blacklist", "registry-table": "",
		"state-dir": dir, "store": "sqlite:" + filepath.Join(dir, "oncegate.db"),
	} {
		if c.flags.Changed(name) {
			return fmt.Errorf("--dev makes its own secret and store, so it takes no --%s", name)
		}
		err = errors.Join(err, c.flags.Set(name, value))
	}
	if err != nil {
		return failure.Mark(err)
	}
	load := c.LoadConfig
	c.LoadConfig = func(flags *pflag.FlagSet) (*settings.Config, error) {
		cfg, err := load(flags)
		if err == nil {
			cfg.Warnings = nil // They are about real deployments.
			cfg.Listen, cfg.MetricsListen = onLoopback(cfg.Listen), onLoopback(cfg.MetricsListen)
			cfg.Proxy.Listen = onLoopback(cfg.Proxy.Listen)
		}
		return cfg, err
	}
	return serveUntilStopped(c, func(gate Gate, address string) error {
		issued, err := gate.ForCommand(settings.DefaultPolicy).Issue(c.ctx, `{"user_id":123}`)
		if err == nil {
			printCurlLine(address, issued.Token)
		}
		return err
	})
}

// onLoopback keeps only the port of an address that other machines could reach.
func onLoopback(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host == "unix" || net.ParseIP(host).IsLoopback() {
		return address
	}
	return net.JoinHostPort("127.0.0.1", port)
}

func printCurlLine(address, token string) {
	target := "'http://" + address
	_, _, err := net.SplitHostPort(address)
	if err != nil {
		target = "--unix-socket '" + address + "' 'http://localhost"
	}
	token = strings.ReplaceAll(url.QueryEscape(token), "%3A", ":") // the colons make it recognisable
	fmt.Print("\nRun this twice. It passes once, and is then refused as replayed:\n\n")
	fmt.Printf("curl %s/verify?token=%s'\n\n", target, token)
}
