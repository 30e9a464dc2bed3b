package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"slices"

	"oncegate/internal/settings"
)

// tuneRuntime gives Go's runtime the defaults that suit a server's settings. GOGC, GOMEMLIMIT
// and GOMAXPROCS override them, and docs/speed.md has the reasons.
func tuneRuntime(cfg *settings.Config) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400) // The live heap is a few megabytes, so the default would collect all the time.
	}
	if os.Getenv("GOMEMLIMIT") == "" { // The listeners bound what is live, and this makes the collector keep the garbage in bounds too.
		debug.SetMemoryLimit(memoryLimit(cfg))
	}
	if os.Getenv("GOMAXPROCS") == "" && !doesMoreThanDecide(cfg) {
		// The gateway does most of the work, on the same cores. With a thread for every core, the two only push each other off.
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), max(1, runtime.NumCPU()/2)))
	}
}

// doesMoreThanDecide reports a sidecar that also does the work of a gateway, or that of a database.
func doesMoreThanDecide(cfg *settings.Config) bool {
	return cfg.Proxy.IsOn() || slices.ContainsFunc(cfg.Policies, func(p *settings.Policy) bool { return p.Store.IsEmbedded })
}

func memoryLimit(cfg *settings.Config) int64 {
	perConnection := 32 << 10
	if cfg.Proxy.IsOn() {
		perConnection += 100 << 10
	}
	return int64(64<<20 + max(cfg.MaxConnections-1024, 0)*perConnection)
}
