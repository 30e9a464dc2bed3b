package cli

// This file works out how many connections the proxy can serve with what the process is given.

import (
	"log/slog"
	"math"
	"runtime/debug"
	"syscall"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"oncegate/internal/settings"
)

const (
	// memoryOfLeast is what the process can need with settings.UsualConnections, apart from the policies' budgets.
	memoryOfLeast = 160 << 20
	// memoryOfPlace is the most that one further connection can need, with its share of the garbage.
	memoryOfPlace = 176 << 10
	// mostPlaces stays below the 28,232 ports that Linux has for the connections to one application.
	mostPlaces = 20_000
	// spareFiles is for the stores and the logs.
	spareFiles = 128
)

// resources is what the process is given.
type resources struct{ memory, files int }

// givenResources must be called before followMemory, which changes the collector's limit.
func givenResources() resources {
	given := resources{memory: math.MaxInt, files: math.MaxInt}
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		given.files = int(min(files.Cur, math.MaxInt32))
	}

	ofMachine, machineErr := memlimit.FromSystem()
	ofGroup, groupErr := memlimit.FromCgroup()
	switch {
	case groupErr == nil && (machineErr != nil || ofGroup < ofMachine):
		given.memory = int(min(ofGroup, math.MaxInt))
	case machineErr == nil:
		given.memory = int(min(ofMachine/4, math.MaxInt)) // The application and the store may run there too.
	}
	asked := debug.SetMemoryLimit(-1) // This reads GOMEMLIMIT.
	if asked != math.MaxInt64 {
		given.memory = int(asked)
		if groupErr == nil {
			given.memory = int(min(ofGroup, uint64(given.memory))) //nolint:gosec // It is not negative.
		}
	}
	return given
}

// proxyPlaces is the proxy's max_connections, and names what has set it.
func proxyPlaces(cfg *settings.Config, given resources) (places int, setBy string) {
	// Each connection has a second one to the application. The other listeners keep a quarter of the files at most.
	forOthers := min(2*settings.UsualConnections+spareFiles, given.files/4)
	byFiles := max(1, (given.files-forOthers)/2)
	byMemory := settings.UsualConnections + max(0, given.memory-memoryOfLeast-budgetsOf(cfg))/memoryOfPlace

	if !cfg.ConnectionsAreAuto {
		if cfg.Proxy.IsOn() && cfg.MaxConnections > min(byFiles, byMemory) {
			slog.Warn("max_connections is more than the proxy has files or memory for, so a crowd can make it fail",
				"enough_files_for", byFiles, "enough_memory_for", byMemory)
		}
		return cfg.MaxConnections, "max_connections"
	}
	switch places = min(byMemory, byFiles, mostPlaces); places {
	case byMemory:
		return places, "memory"
	case byFiles:
		return places, "ulimit -n"
	}
	return places, "the ports to the application"
}

// budgetsOf is the most that the proxy holds of bodies and answers.
func budgetsOf(cfg *settings.Config) (bytes int) {
	for _, p := range cfg.Policies {
		small, large := p.BodyBudgets()
		bytes += small + large
		if p.ServesRepeats() && p.KeepAnswer > 0 {
			bytes += p.AnswerBudget()
		}
	}
	return bytes
}
