package settings

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// ReleaseOn says which of the application's answers undo a use.
type ReleaseOn struct {
	Statuses        []string // such as 403 and 5xx
	Redirect, Asked bool
}

var statusOrClass = regexp.MustCompile(`^[2-5](\d\d|xx)$`)

// ReleaseOn reads release_on.
func (r Reader) ReleaseOn() (on ReleaseOn) {
	for _, item := range r.List("release_on") {
		item = strings.ToLower(strings.TrimSpace(item))
		switch {
		case item == "redirect":
			on.Redirect = true
		case item == "asked":
			on.Asked = true
		case statusOrClass.MatchString(item):
			on.Statuses = append(on.Statuses, item)
		default:
			r.Fault("release_on", "each item must be a status from 200 to 599, a class such as 5xx, redirect or asked")
		}
	}
	return on
}

// Any reports that release_on is set.
func (on ReleaseOn) Any() bool { return on.Asked || on.NeedsProxy() }

// NeedsProxy reports an item for which oncegate must see the application's answer.
func (on ReleaseOn) NeedsProxy() bool { return on.Redirect || len(on.Statuses) > 0 }

// Status reports that the status or its class is listed.
func (on ReleaseOn) Status(status int) bool {
	text := strconv.Itoa(status)
	return slices.Contains(on.Statuses, text) || slices.Contains(on.Statuses, text[:1]+"xx")
}

// Success reports that a 2xx is listed.
func (on ReleaseOn) Success() bool {
	return slices.ContainsFunc(on.Statuses, func(status string) bool { return status[0] == '2' })
}
