package locate

import (
	"errors"
	"strings"

	"oncegate/internal/fields"
)

// Source is one item of token_from: a place in which a request may carry its token.
type Source interface {
	// values lists all that stands exactly in this place.
	values(*request, *Rules) ([]string, error)
	// names are those under which a view could ask its framework for this token, in the query and the body alike.
	names() fields.Names
	// plainName is the one of those names that the source itself spells out, or "".
	plainName() string
	// search offers each text here that an application could take for a token, on whatever path. A valid one is
	// spent even where no policy lists the path, so a place that a browser fills by itself must offer nothing.
	search(*search) error
	// rewrite puts a repaired token into the URI that the application gets.
	rewrite(uri string, r repair) string
	// SurvivesRedirect reports that a browser sends the token again when it is redirected to the same link.
	SurvivesRedirect() bool
}

// sourceKinds are the kinds that token_from can name. A new one is a file like header.go, and a line here.
var sourceKinds = []struct {
	prefix string
	usage  string
	// parse gets what follows the prefix, and returns nil if that is not valid.
	parse func(name string) Source
}{
	{"query:", "query:NAME", parseQuerySource},
	{"header:", "header:NAME", parseHeaderSource},
	{"cookie:", "cookie:NAME", parseCookieSource},
	{"body:", "body:NAME", parseBodySource},
	{"bearer", "bearer", parseBearerSource},
	{"path:", "a path such as path:/reset/{token}/ or path:/verify/{token...}", parsePathSource},
}

// ParseSource reads one item of token_from.
func ParseSource(item string) (Source, error) {
	var usages []string
	for _, kind := range sourceKinds {
		usages = append(usages, kind.usage)
		name, isOfKind := strings.CutPrefix(item, kind.prefix)
		if !isOfKind {
			continue
		}
		source := kind.parse(strings.TrimSpace(name))
		if source != nil {
			return source, nil
		}
	}
	usages[len(usages)-1] = "or " + usages[len(usages)-1]
	return nil, errors.New("each item must be " + strings.Join(usages, ", "))
}

// repair is the change that made a token valid.
type repair struct {
	policy *Rules
	given  string // as it stood in the request
	token  string // as it was signed
}

// RepairedURI is the link as it was sent, for an application that checks the token itself. given is the
// text that the request had, and token is that text after its repair. A URI that needs no repair stays byte for byte.
func (p *Rules) RepairedURI(uri, given, token string) string {
	if !p.PathIsSigned && !p.IsCall() {
		uri = p.withListedCase(uri)
	}
	for _, source := range p.Sources {
		uri = source.rewrite(uri, repair{policy: p, given: given, token: token})
	}
	return uri
}

// outsideURI is part of each source that the URI does not hold, and whose token the proxy hands on as it came.
type outsideURI struct{}

func (outsideURI) rewrite(uri string, _ repair) string { return uri }

// unnamed is part of each source whose token no view looks for among its parameters.
type unnamed struct{}

func (unnamed) names() fields.Names { return nil }

func (unnamed) plainName() string { return "" }
