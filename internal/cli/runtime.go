package cli

// This file gives Go's runtime the defaults that suit a server. GOGC, GOMEMLIMIT and GOMAXPROCS
// override them, and docs/how-it-works/speed.md has the reasons.

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"oncegate/internal/settings"
)

func tuneRuntime(ctx context.Context, cfg *settings.Config, proxyPlaces int) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400) // The live heap is a few megabytes, so the default would collect all the time.
	}
	followMemory(ctx, mostMemory(cfg, proxyPlaces))
	if os.Getenv("GOMAXPROCS") == "" && !doesMoreThanDecide(cfg) {
		// The gateway does most of the work, on the same cores.
		// With a thread for every core, the two only push each other off.
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), max(1, runtime.NumCPU()/2)))
	}
}

// doesMoreThanDecide reports a sidecar that also does the work of a gateway, or that of a database.
func doesMoreThanDecide(cfg *settings.Config) bool {
	return cfg.Proxy.IsOn() ||
		slices.ContainsFunc(cfg.Policies, func(p *settings.Policy) bool { return p.Store.IsEmbedded })
}

// followMemory keeps the collector's limit a little above what is in use, unless GOMEMLIMIT is set. A fixed limit
// would either let garbage pile up under a few connections, or make the collector run all the time under many.
func followMemory(ctx context.Context, most uint64) {
	const least = 42 << 20
	// The library would obey this variable, which is meant for programs that follow their container's limit.
	os.Unsetenv("AUTOMEMLIMIT")
	_, _ = memlimit.Set( // It fails only if its provider does.
		memlimit.WithProvider(func() (uint64, error) { return min(max(least, memoryInUse()*7/4), most), nil }),
		memlimit.WithRatio(1),
		memlimit.WithRefreshInterval(ctx, 100*time.Millisecond),
	)
}

func memoryInUse() uint64 {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(samples)
	return samples[0].Value.Uint64() + samples[1].Value.Uint64()
}

// mostMemory is as much as max_connections, max_body and the policies can need.
// The listeners bound what is in use, and this bounds the garbage too.
func mostMemory(cfg *settings.Config, proxyPlaces int) uint64 {
	most := 64<<20 + max(cfg.MaxConnections-settings.UsualConnections, 0)*(40<<10)
	if cfg.Proxy.IsOn() {
		most = 88<<20 + budgetsOf(cfg) + max(proxyPlaces-settings.UsualConnections, 0)*(132<<10)
	}
	return uint64(most + len(cfg.Policies)*(128<<10)) // Each policy has about a hundred series of metrics.
}
