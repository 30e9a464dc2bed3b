package settings

import (
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	day     = 24 * time.Hour
	longest = 50 * 366 * day // a sum of a few of these does not overflow
)

var (
	bareSeconds = regexp.MustCompile(`^\d+$`)
	leadingDays = regexp.MustCompile(`^(\d{1,5})d(\d.*)?$`)
)

// parseDuration is time.ParseDuration with days, and with Django's bare seconds.
func parseDuration(text string) (time.Duration, bool) {
	text = strings.TrimSpace(text)
	days := 0
	if bareSeconds.MatchString(text) {
		text += "s"
	} else if parts := leadingDays.FindStringSubmatch(text); parts != nil {
		days, _ = strconv.Atoi(parts[1])
		text = "0s" + parts[2]
	}
	d, err := time.ParseDuration(text)
	if err != nil || d > longest-time.Duration(days)*day {
		return 0, false
	}
	return d + time.Duration(days)*day, true
}
