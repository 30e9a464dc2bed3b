package locate

// This file keeps a request from costing more on a site with more policies. It only
// leaves out those policies that cannot match, and never changes the order of the others.

import (
	"slices"
	"strings"
)

// Site is the rules of every policy, in the order of the configuration.
type Site struct {
	policies  []*Rules
	enforcing *Site // the same without the policies on trial

	// byStart has the places of the policies that list a path with that first segment, as startOf gives it.
	byStart map[string][]int
	// anyStart has the places of those that list a path whose first segment could be any.
	anyStart []int
	// unusual has the policies with a source that mayFind cannot rule out.
	unusual []*Rules
}

// NewSite has these policies.
func NewSite(policies ...*Rules) *Site {
	site := &Site{}
	for _, p := range policies {
		site.Add(p)
	}
	return site
}

// Add puts a policy after the others. Its rules must not change afterwards.
func (site *Site) Add(p *Rules) {
	if site.enforcing == nil {
		site.enforcing = &Site{}
	}
	site.index(p)
	if !p.OnTrial {
		site.enforcing.index(p)
	}
}

func (site *Site) index(p *Rules) {
	if site.byStart == nil {
		site.byStart = map[string][]int{}
	}
	place := len(site.policies)
	site.policies = append(site.policies, p)
	for _, pattern := range p.Paths {
		if len(pattern.typed) == 0 || pattern.typed[0] == "" {
			site.anyStart = append(site.anyStart, place)
			continue
		}
		start := startOf(foldCase(pattern.typed[0]))
		site.byStart[start] = append(site.byStart[start], place)
	}
	if slices.ContainsFunc(p.Sources, isUnusual) {
		site.unusual = append(site.unusual, p)
	}
}

// startOf ends a segment at its first dot, since a policy may ignore an ending such as .json.
func startOf(folded string) string {
	start, _, _ := strings.Cut(folded, ".")
	return start
}

// isUnusual is true of any kind of source that is not named here, so a new one is always searched.
func isUnusual(source Source) bool {
	switch source.(type) {
	case querySource, *pathSource, bearerSource:
		return false
	case cookieSource, bodySource: // Their search offers nothing.
		return false
	}
	return true
}

// mayList gives the places of the policies that could list one of a path's readings.
func (site *Site) mayList(readings [][]string) []int {
	places := slices.Clone(site.anyStart)
	for _, folded := range readings {
		if len(folded) > 0 {
			places = append(places, site.byStart[startOf(folded[0])]...)
		}
	}
	slices.Sort(places)
	return slices.Compact(places)
}

// mayFind gives the policies whose search could find another text than the one that is known.
func (site *Site) mayFind(r *request, known string) []*Rules {
	isOther := func(p parameter) bool { return p.value != known }
	mayBeInQuery := r.hidesQuery || slices.ContainsFunc(r.longParameters, isOther)
	if mayBeInQuery || len(r.longSegments) > 0 || r.Header["Authorization"] != nil || r.call != nil {
		return site.policies
	}
	return site.unusual
}
