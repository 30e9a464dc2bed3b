package settings

import (
	"os"
	"regexp"
	"strings"
)

// What Kubernetes injects for a Service whose name starts with "oncegate".
var serviceLink = regexp.MustCompile(`_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT(_\d+_\w+)?)$`)

// CheckEnvironment reports the ONCEGATE_ variables that set nothing. A near miss is a fault.
// Any other may belong to a program that shares the environment, and is only a warning.
func CheckEnvironment(report *Report) {
	for _, entry := range os.Environ() {
		variable, _, _ := strings.Cut(entry, "=")
		name, ours := strings.CutPrefix(variable, envPrefix)
		if !ours || serviceLink.MatchString(variable) {
			continue
		}
		near, edits := nearest(name, "config")
		switch meant := (Key{Name: near}).Env(); {
		case variable == meant:
		case edits <= 2:
			report.Fault(variable, "unknown variable; did you mean %s, for %s?", meant, near)
		default:
			report.Warn(variable, "is not a setting, and has no effect")
		}
	}
}
