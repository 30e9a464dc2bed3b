package locate

// This file reads an application's own call to /verify or /peek, to which token_from does not apply.

import "oncegate/internal/client"

// callSources are where a call has its token, under every policy. The first that has one is taken.
var callSources = []Source{newQuerySource("token"), postedSource{}, bearerSource{}}

// FindInCall is Find for an application's own call, which also says what path and method its token must be for.
func (site *Site) FindInCall(call client.Request, named *Rules) Found {
	found := Found{Policy: named.Name}
	posted, err := readForm(call)
	if err != nil {
		found.Err = err
		return found
	}
	found.Path = client.OnlyValue(append(inQuery(call.Query(), "path"), posted.values("path")...))
	found.Method = client.OnlyValue(append(inQuery(call.Query(), "method"), posted.values("method")...))

	r := &request{Request: call, call: posted, longParameters: longParameters(call.Query())}
	found.Token, found.Err = site.tokenOfNamedPolicy(r, named)
	return found
}

// Receipt is the field receipt of a call's body, or "". It never comes from the URL, since that ends up in logs.
func Receipt(call client.Request) string {
	posted, err := readForm(call)
	if err != nil {
		return ""
	}
	return client.OnlyValue(posted.values("receipt"))
}

// postedSource is the field token of a call's body.
type postedSource struct {
	outsideURI
	unnamed
}

func (postedSource) SurvivesRedirect() bool { return false }

func (postedSource) values(r *request, _ *Rules) ([]string, error) {
	return r.call.values("token"), nil
}

func (postedSource) search(s *search) error { return s.offerNamed(tokenName, s.call.parameters) }
