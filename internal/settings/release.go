package settings

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"oncegate/internal/signing"
)

// ReleaseOn says which of the application's answers undo a use.
type ReleaseOn struct {
	Statuses        []string // such as 403 and 5xx
	Redirect, Asked bool
	Always          bool     // every answer does, so the proxy gives the token to one request at a time
	RedirectPaths   []string // of the items redirect:PATH, decoded and without a last slash
}

var statusOrClass = regexp.MustCompile(`^[2-5](\d\d|xx)$`)

// ReleaseOn reads release_on.
func (r Reader) ReleaseOn() (on ReleaseOn) {
	for _, typed := range r.List("release_on") {
		item := strings.ToLower(strings.TrimSpace(typed))
		switch {
		case strings.HasPrefix(item, "redirect:"):
			_, path, _ := strings.Cut(typed, ":")
			on.RedirectPaths = append(on.RedirectPaths, r.redirectPath(strings.TrimSpace(path)))
		case item == "redirect":
			on.Redirect = true
		case item == "asked":
			on.Asked = true
		case item == "always":
			on.Always = true
		case statusOrClass.MatchString(item):
			on.Statuses = append(on.Statuses, item)
		default:
			r.Fault("release_on", "each item must be a status from 200 to 599, a class such as 5xx, "+
				"redirect, redirect:PATH, asked or always")
		}
	}
	if on.Always && on.IsCounted() {
		r.Warn("release_on", "has always, which covers every answer, so its other items have no effect")
		return ReleaseOn{Always: true}
	}
	return on
}

func (r Reader) redirectPath(typed string) string {
	path := strings.TrimSuffix(signing.Unescape(typed), "/")
	if !strings.HasPrefix(path, "/") || strings.HasPrefix(path, "//") || strings.ContainsAny(path, "?#{}*") {
		r.Fault("release_on", "redirect:PATH needs one exact path with no host or query, such as redirect:/login; "+
			"it cannot be / alone, to which a success may redirect")
	}
	return path
}

// Any reports that release_on is set.
func (on ReleaseOn) Any() bool { return on.Always || on.IsCounted() }

// IsCounted reports an item whose releases count towards max_releases.
func (on ReleaseOn) IsCounted() bool { return on.Asked || on.ReadsAnswer() }

// ReadsAnswer reports an item for which oncegate must see the application's status or redirect.
func (on ReleaseOn) ReadsAnswer() bool {
	return on.Redirect || len(on.RedirectPaths) > 0 || len(on.Statuses) > 0
}

// Status reports that the status or its class is listed.
func (on ReleaseOn) Status(status int) bool {
	text := strconv.Itoa(status)
	return slices.Contains(on.Statuses, text) || slices.Contains(on.Statuses, text[:1]+"xx")
}

// Success reports that a 2xx is listed.
func (on ReleaseOn) Success() bool {
	return slices.ContainsFunc(on.Statuses, func(status string) bool { return status[0] == '2' })
}
