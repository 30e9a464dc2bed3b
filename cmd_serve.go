package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/httpserver"
)

func serveCommand() *cobra.Command {
	var dev bool
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Answer gateways and applications",
		Long: "Serve until SIGTERM, then finish the requests in flight.\n" +
			"It starts while a store is down, and /readyz answers 503 until the store does.",
		Example: "  oncegate serve --dev\n" +
			"  ONCEGATE_SECRET=$DJANGO_SECRET_KEY oncegate serve --store redis://localhost:6379/0",
		Args: wantArgs(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dev {
				return serveDev(cmd)
			}
			cfg, err := loadConfig(cmd.Flags())
			if err != nil {
				return err
			}
			return failed(serve(cmd.Context(), cfg, newLogger(cfg, cmd.ErrOrStderr()), func(string) {}))
		},
	}
	cmd.Flags().BoolVar(&dev, "dev", false, "try it out on loopback, with a throw-away secret and store")
	return cmd
}

func serveDev(cmd *cobra.Command) error {
	flags := cmd.Flags()
	for _, name := range []string{"config", "secret-file", "store", "state-dir", "mode", "registry-table"} {
		if flags.Changed(name) {
			return fmt.Errorf("--dev makes its own secret and store, so it takes no --%s", name)
		}
	}
	dir, err := os.MkdirTemp("", "oncegate-dev-")
	if err != nil {
		return failed(err)
	}
	defer os.RemoveAll(dir)
	// Given as flags, so that they beat whatever the environment holds for a real deployment.
	secretFile := filepath.Join(dir, "secret")
	if err := errors.Join(
		os.WriteFile(secretFile, []byte(rand.Text()), 0o600),
		flags.Set("config", ""), flags.Set("mode", "blacklist"), flags.Set("registry-table", ""),
		flags.Set("secret-file", secretFile),
		flags.Set("state-dir", dir), flags.Set("store", "sqlite:"+filepath.Join(dir, "oncegate.db")),
	); err != nil {
		return failed(err)
	}
	cfg, err := loadConfig(flags)
	if err != nil {
		return err
	}
	cfg.warnings = nil // they are about real deployments
	cfg.listen, cfg.metricsListen = onLoopback(cfg.listen), onLoopback(cfg.metricsListen)
	token, err := cfg.policies[0].sign(`{"user_id":123}`, time.Now())
	if err != nil {
		return failed(err)
	}
	return failed(serve(cmd.Context(), cfg, newLogger(cfg, cmd.ErrOrStderr()), func(address string) {
		target := "'http://" + address
		if network, _ := httpserver.Split(cfg.listen); network == "unix" {
			target = "--unix-socket '" + address + "' 'http://localhost"
		}
		fmt.Fprintf(cmd.OutOrStdout(), "\nRun this twice. It passes once, and is then refused as replayed:\n\n"+
			"curl %s/verify?token=%s'\n\n", target, inLink(token))
	}))
}

// inLink escapes a token for a query, and keeps the colons that make it recognisable.
func inLink(token string) string { return strings.ReplaceAll(url.QueryEscape(token), "%3A", ":") }

func onLoopback(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host == "unix" || net.ParseIP(host).IsLoopback() {
		return address
	}
	return net.JoinHostPort("127.0.0.1", port)
}
