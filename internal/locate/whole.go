package locate

import "oncegate/internal/client"

// wholeSource takes the place of token_from for a format that signs the request itself, such as Laravel's URL.
type wholeSource struct {
	unnamed
	tokenIn func(client.Request) string
}

// WholeRequest is the source of a format that finds its own token. tokenIn returns "" if the request has none.
func WholeRequest(tokenIn func(client.Request) string) Source { return wholeSource{tokenIn: tokenIn} }

func (wholeSource) SurvivesRedirect() bool { return true }

func (w wholeSource) values(r *request, _ *Rules) ([]string, error) {
	return []string{w.tokenIn(r.Request)}, nil
}

func (w wholeSource) search(s *search) error {
	if s.policy.Paths != nil {
		// The path is signed too. So on a path that the policy does not list, this is another of the site's links.
		return nil
	}
	return s.offer(w.tokenIn(s.Request))
}

// rewrite gives the token, since that is the whole URI.
func (wholeSource) rewrite(_ string, r repair) string { return r.token }
