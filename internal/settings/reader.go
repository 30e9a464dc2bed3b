package settings

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"
)

// Reader gives the typed value of each key, and reports a fault under the name that the user typed.
type Reader struct {
	top    *viper.Viper
	filed  Values // the top level of the file alone
	flags  *pflag.FlagSet
	policy Section
	report *Report
}

// NewReader reads the top-level keys.
func NewReader(top *viper.Viper, filed Values, flags *pflag.FlagSet, report *Report) Reader {
	return Reader{top: top, filed: filed, flags: flags, report: report}
}

// For reads a policy's own keys, and the top-level ones that it inherits.
func (r Reader) For(policy Section) Reader {
	r.policy = policy
	return r
}

// The places where a key can be set, weakest first.
const (
	unset = iota
	inFile
	inEnv
	inFlag
	inPolicy
)

func (r Reader) origin(name string) (place int, where string) {
	key, _ := find(name)
	_, own := r.policy.Values[name]
	if own {
		return inPolicy, "policies." + r.policy.Name + "." + name
	}
	if r.ignoresTopLevel(key) {
		return unset, "policies." + r.policy.Name + "." + name
	}
	if r.flags.Changed(key.Flag()) {
		return inFlag, name + " (--" + key.Flag() + ")"
	}
	_, set := os.LookupEnv(key.Env())
	if set {
		return inEnv, name + " (" + key.Env() + ")"
	}
	if r.top.InConfig(name) {
		return inFile, name
	}
	return unset, name
}

// typed is the key's value, even if the policy ignores that key.
func (r Reader) typed(name string) any {
	place, _ := r.origin(name)
	switch place {
	case inPolicy:
		return r.policy.Values[name]
	case unset:
		return r.defaultOf(name)
	}
	return r.top.Get(name)
}

func (r Reader) value(name string) any {
	if r.ignoresForCalls(name) {
		return r.defaultOf(name)
	}
	return r.typed(name)
}

func (r Reader) defaultOf(name string) string {
	key, _ := find(name)
	return cmp.Or(r.kind().Defaults[name], key.Default)
}

// IsSet reports whether the user gave the key.
func (r Reader) IsSet(name string) bool {
	place, _ := r.origin(name)
	return place != unset
}

// Changed reports a key that the user gave a value which is neither empty nor the default.
func (r Reader) Changed(name string) bool {
	byDefault := r.defaultOf(name)
	list, _ := r.typed(name).([]string)
	text, _ := r.typed(name).(string)
	return len(list) > 0 && strings.Join(list, ",") != byDefault || text != "" && text != byDefault
}

// Owns reports a key that the policy sets itself.
func (r Reader) Owns(name string) bool { return r.policy.Values[name] != nil }

// IsPolicy is false for the top-level keys, which are only defaults.
func (r Reader) IsPolicy() bool { return r.policy.Name != "" }

// Fault reports that the key's value is wrong.
func (r Reader) Fault(name, format string, args ...any) {
	_, where := r.origin(name)
	r.report.Fault(where, format, args...)
}

// Text is the value as typed.
func (r Reader) Text(name string) string {
	key, _ := find(name)
	text, _ := r.value(name).(string)
	if text == "" && !key.MayBeEmpty && r.IsSet(name) {
		r.Fault(name, "is empty; give it a value, or remove it")
		return r.defaultOf(name)
	}
	return text
}

// List is a YAML list, or comma-separated text.
func (r Reader) List(name string) []string {
	list, isList := r.value(name).([]string)
	text, _ := r.value(name).(string)
	if !isList && text != "" {
		for item := range strings.SplitSeq(text, ",") {
			list = append(list, strings.TrimSpace(item))
		}
	}
	if slices.Contains(list, "") {
		r.Fault(name, "has an empty item")
	}
	return list
}

// Choice is one of the choices, in any case. It is empty if the key is unset and has no default.
func (r Reader) Choice(name string, choices ...string) string {
	text := strings.TrimSpace(r.Text(name))
	for _, choice := range choices {
		if strings.EqualFold(text, choice) {
			return choice
		}
	}
	if r.IsSet(name) {
		r.Fault(name, "must be one of: %s", strings.Join(choices, ", "))
	}
	return ""
}

// Bool takes the spellings of YAML and of shells.
func (r Reader) Bool(name string) bool {
	switch strings.ToLower(strings.TrimSpace(r.Text(name))) {
	case "true", "yes", "on", "1":
		return true
	case "false", "no", "off", "0":
	default:
		r.Fault(name, "must be true or false")
	}
	return false
}

// Number is a whole number from 1 to most.
func (r Reader) Number(name string, most int) int {
	n, err := strconv.Atoi(strings.TrimSpace(r.Text(name)))
	if err != nil || n < 1 || n > most {
		r.Fault(name, "must be a whole number from 1 to %d", most)
	}
	return n
}

// Duration is a time that is no shorter than least.
func (r Reader) Duration(name string, least time.Duration) time.Duration {
	d, ok := ParseDuration(r.Text(name))
	if !ok {
		r.Fault(
			name,
			"must be a time such as 500ms, 90s, 10m, 2h or 3d, or a whole number of seconds, of 50 years at most",
		)
	} else if d < least {
		r.Fault(name, "must be at least %s", least)
	}
	return d
}

// Size is a number of bytes from 1 to most.
func (r Reader) Size(name string, most int) int {
	parts := sizeRule.FindStringSubmatch(strings.ToLower(strings.TrimSpace(r.Text(name))))
	size := 0.0
	if parts != nil {
		number, _ := strconv.ParseFloat(parts[1], 64)
		size = number * sizeUnits[parts[2]]
	}
	if size < 1 || size > float64(most) {
		r.Fault(name, "must be a size such as 64KiB or 1MiB, or a number of bytes, of %dMiB at most", most>>20)
	}
	return int(size)
}

// Warn reports that the key's value is unwise.
func (r Reader) Warn(name, format string, args ...any) {
	_, where := r.origin(name)
	r.report.Warn(where, format, args...)
}

const (
	day     = 24 * time.Hour
	longest = 50 * 366 * day // a sum of a few of these does not overflow
)

var (
	sizeRule = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([a-z]*)$`)
	// A bare k or m counts in powers of two, as in nginx.
	sizeUnits = map[string]float64{
		"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9,
		"k": 1 << 10, "ki": 1 << 10, "kib": 1 << 10,
		"m": 1 << 20, "mi": 1 << 20, "mib": 1 << 20,
		"g": 1 << 30, "gi": 1 << 30, "gib": 1 << 30,
	}

	bareSeconds = regexp.MustCompile(`^\d+$`)
	leadingDays = regexp.MustCompile(`^(\d{1,5})d(\d.*)?$`)
)

// ParseDuration is time.ParseDuration with days, and with Django's bare seconds.
func ParseDuration(text string) (time.Duration, bool) {
	text = strings.TrimSpace(text)
	days := 0
	parts := leadingDays.FindStringSubmatch(text)
	if bareSeconds.MatchString(text) {
		text += "s"
	} else if parts != nil {
		days, _ = strconv.Atoi(parts[1])
		text = "0s" + parts[2]
	}
	d, err := time.ParseDuration(text)
	if err != nil || d > longest-time.Duration(days)*day {
		return 0, false
	}
	return d + time.Duration(days)*day, true
}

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
