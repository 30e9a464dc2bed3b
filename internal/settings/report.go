package settings

import (
	"fmt"
	"slices"
	"strings"
)

// Report collects what is wrong with a configuration, and what is merely unwise.
// A line that many policies share is listed once.
type Report struct {
	Faults, Warnings []string
}

// Fault records something that stops oncegate from starting.
func (r *Report) Fault(where, format string, args ...any) {
	r.Faults = appendOnce(r.Faults, where+": "+fmt.Sprintf(format, args...))
}

// Warn records something that the user should hear of.
func (r *Report) Warn(where, format string, args ...any) {
	r.Warnings = appendOnce(r.Warnings, where+": "+fmt.Sprintf(format, args...))
}

// Err lists every fault, or is nil.
func (r *Report) Err() error {
	if len(r.Faults) == 0 {
		return nil
	}
	return fmt.Errorf("the configuration is wrong:\n  %s", strings.Join(r.Faults, "\n  "))
}

func appendOnce(lines []string, line string) []string {
	if slices.Contains(lines, line) {
		return lines
	}
	return append(lines, line)
}
