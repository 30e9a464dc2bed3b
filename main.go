// Oncegate makes signed links single-use. The decision is in verify.go.
package main

import (
	"cmp"
	"context"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"

	"oncegate/internal/cli"
)

// version is set with -ldflags "-X main.version=...".
var version string

func main() {
	tuneRuntime()
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, stop) // A second signal then ends the process at once.
	os.Exit(cli.Run(ctx, cli.Core{Version: buildVersion(), LoadConfig: loadConfig, LoadListen: loadListen, OpenGate: openGate}))
}

// tuneRuntime sets defaults that suit a sidecar. GOGC and GOMAXPROCS override them, and docs/speed.md has the reasons.
func tuneRuntime() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400) // The live heap is a few megabytes, so the default would collect all the time.
	}
	if os.Getenv("GOMAXPROCS") == "" {
		// The gateway runs on the same cores. With a thread for every core, the two only push each other off.
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), max(1, runtime.NumCPU()/2)))
	}
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return cmp.Or(version, info.Main.Version)
	}
	return cmp.Or(version, "dev")
}
