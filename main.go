// Oncegate makes a link, an API call or a webhook act once. The decision is in verify.go.
package main

import (
	"cmp"
	"context"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"oncegate/internal/cli"
)

// version is set with -ldflags "-X main.version=...".
var version string

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, stop) // A second signal then ends the process at once.
	os.Exit(cli.Run(ctx, cli.Core{
		Version:    buildVersion(),
		LoadConfig: loadConfig,
		LoadListen: loadListen,
		OpenGate:   openGate,
	}))
}

func buildVersion() string {
	info, ok := debug.ReadBuildInfo()
	if ok && strings.HasPrefix(info.Main.Version, "v") {
		return cmp.Or(version, info.Main.Version)
	}
	return cmp.Or(version, "dev")
}
