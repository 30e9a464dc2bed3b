package locate

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"oncegate/internal/expect"
)

// withoutIndex tries every policy for every request.
func withoutIndex(site *Site) *Site {
	slow := &Site{policies: site.policies, unusual: site.policies}
	for place := range site.policies {
		slow.anyStart = append(slow.anyStart, place)
	}
	if site.enforcing != nil {
		slow.enforcing = withoutIndex(site.enforcing)
	}
	return slow
}

func TestLeavingPoliciesOutChangesNoResult(t *testing.T) {
	policies := slices.Concat(wholeSite().policies, []*Rules{
		policy("anywhere", "django", []string{"/{tenant}/join"}, "header:X-Link"),
		policy("rails", "rails", []string{"/Sign.In", "/leave"}),
	})
	policies[len(policies)-1].PathSuffixes = true
	policies[1].OnTrial = true
	site := NewSite(policies...)
	slow, guarded := withoutIndex(site), map[string]bool{}

	random := rand.New(rand.NewPCG(1, 1)) //nolint:gosec // Seeded on purpose.
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	var tokens []string
	for _, p := range policies {
		tokens = append(tokens, p.fresh())
	}
	for range 1500 {
		uri := pick("", "", "", "/x/..", "//host", "/index.php") +
			pick("/", "/reset/", "/R%C3%89INIT", "/files/a/b", "/a/join", "/sign.in.json", "/leave.json", "/activate/"+pick(tokens...), "/other") +
			pick("", "?token="+pick(tokens...), "?token="+pick(tokens...)+"&t="+pick(tokens...), "?a=b")
		r := get(uri, pick("A: b", "A: b", "Authorization: Bearer "+pick(tokens...), "X-Link: "+pick(tokens...), "Cookie: link="+pick(tokens...), "Content-Type: a/b; charset=utf-7"))
		found := site.Find(r, nil)
		expect.Equal(t, uri, fmt.Sprint(found), fmt.Sprint(slow.Find(r, nil)))
		guarded[found.Policy] = true
	}
	expect.Equal(t, "both of the added policies were met", guarded["anywhere"] && guarded["rails"], true)
}
