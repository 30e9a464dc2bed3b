package cli

// This file gives Go's runtime the defaults that suit a server. GOGC, GOMEMLIMIT and GOMAXPROCS
// override them, and docs/speed.md has the reasons.

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"time"

	"oncegate/internal/settings"
	"oncegate/internal/store"
)

func tuneRuntime(ctx context.Context, cfg *settings.Config) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400) // The live heap is a few megabytes, so the default would collect all the time.
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		go followMemory(ctx, cfg)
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

// followMemory keeps the collector's limit a little above what is in use. A fixed limit would either
// let garbage pile up under a few connections, or make the collector run all the time under many.
func followMemory(ctx context.Context, cfg *settings.Config) {
	inUse := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	var current int64
	store.Repeat(ctx, 100*time.Millisecond, func() {
		metrics.Read(inUse)
		if limit := memoryLimit(cfg, int64(inUse[0].Value.Uint64()+inUse[1].Value.Uint64())); limit != current { //nolint:gosec // It is far below 2^63.
			current = limit
			debug.SetMemoryLimit(limit)
		}
	})
}

// memoryLimit is never more than max_connections can need. The listeners bound what is in use, and this bounds the garbage too.
func memoryLimit(cfg *settings.Config, inUse int64) int64 {
	const least = 42 << 20
	most, perConnection := 64<<20, 32<<10
	if cfg.Proxy.IsOn() {
		most, perConnection = 88<<20, 132<<10
	}
	return min(max(least, inUse*7/4), int64(most+max(cfg.MaxConnections-1024, 0)*perConnection))
}
