package locate

import (
	"slices"
	"strings"

	"oncegate/internal/fields"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

var (
	errBodyTooLarge = result.Refusal{
		Result: result.TooLarge,
		Detail: "The body is larger than max_body, so the token cannot be taken from it.",
	}
	errBrokenBody = result.Refusal{
		Result: result.Malformed,
		Detail: "The body is not valid JSON, or is a multipart form that breaks off.",
	}
	errCompressedBody = result.Refusal{
		Result: result.Malformed,
		Detail: "The body has a Content-Encoding, so its token cannot be read. Send it without one.",
	}
	errDamagedInBody = result.Refusal{
		Result: result.Malformed,
		Detail: "The token in the body has been changed or added to. Use the link exactly as it was sent.",
	}
)

// bodySource is body:NAME. It reads that name in the query too, as Rails and Laravel do.
type bodySource struct {
	inQuery querySource // under the name as a form writes it, such as user[token]
	dotted  string      // such as user.token, which is how Django REST framework writes it in a form
}

func parseBodySource(name string) Source {
	dotted := strings.NewReplacer("[", ".", "]", "").Replace(name)
	keys := strings.Split(dotted, ".")
	if slices.Contains(keys, "") || len(name) > fields.MaxName {
		return nil
	}
	bracketed := keys[0]
	for _, key := range keys[1:] {
		bracketed += "[" + key + "]"
	}
	return bodySource{inQuery: newQuerySource(bracketed), dotted: dotted}
}

func (bodySource) SurvivesRedirect() bool { return false }

func (b bodySource) names() fields.Names { return b.inQuery.names() }

func (b bodySource) plainName() string { return b.inQuery.name }

func (b bodySource) values(r *request, p *Rules) ([]string, error) {
	posted, err := r.postedFields(p)
	if err != nil {
		return nil, err
	}
	values := fields.Values(posted.found, b.inQuery.name, b.dotted)
	switch {
	case posted.isBroken:
		return nil, errBrokenBody
	case r.MoreBody, strings.Join(values, "") == "":
		return b.inQuery.values(r, p)
	case needsRepair(r, p, values[0]):
		return nil, errDamagedInBody
	}
	return values, nil
}

// needsRepair is a reason to refuse. The application gets the
// body as it came, and would reject the token once it is spent.
func needsRepair(r *request, p *Rules, text string) bool {
	_, err := p.Format.Verify(strings.TrimSpace(text), r.Request)
	if err == nil {
		return false
	}
	token, err := signing.Read(p.Format, text, r.Request)
	return err == nil && token.Text != text
}

// search offers nothing. The page that posts the token has it in its own query, and must not spend it.
func (bodySource) search(*search) error { return nil }

func (b bodySource) rewrite(uri string, r repair) string { return b.inQuery.rewrite(uri, r) }

// TakesTokenFromBody reports that token_from has a body:.
func (p *Rules) TakesTokenFromBody() bool { return slices.ContainsFunc(p.Sources, isBodySource) }

// HasOnlyBodySources reports that token_from has nothing else, so that no link leads to the policy's paths.
func (p *Rules) HasOnlyBodySources() bool {
	return !slices.ContainsFunc(p.Sources, func(source Source) bool { return !isBodySource(source) })
}

func isBodySource(source Source) bool {
	_, isBody := source.(bodySource)
	return isBody
}

// NeedsBody reports that nothing is known of a request's token, or of its absence, until the body has been read.
func (p *Rules) NeedsBody() bool { return p.TakesTokenFromBody() || p.IsOpaque && len(p.names()) > 0 }

// postedFields is what a client's body has under the names of a policy's token, as far as that body has been read.
type postedFields struct {
	found    []fields.Field
	isBroken bool // it is worked out only for a policy that NeedsBody
}

// postedFields reads the body once. Only the policy that guards a request ever asks.
func (r *request) postedFields(p *Rules) (postedFields, error) {
	if r.posted != nil {
		return *r.posted, nil
	}
	names := p.names()
	if len(names) == 0 || len(r.Body) == 0 && !r.MoreBody {
		return postedFields{}, nil
	}
	if p.NeedsBody() && isCompressed(r.Header["Content-Encoding"]) {
		return postedFields{}, errCompressedBody
	}

	reader, err := fields.Read(r.Header, names, r.Body, !r.MoreBody)
	if err != nil {
		return postedFields{}, err
	}
	r.posted = &postedFields{found: reader.Take()}
	r.posted.isBroken = p.NeedsBody() && !r.MoreBody && reader.IsBroken(r.Body)
	return *r.posted, nil
}

// isCompressed lets by a charset, which some clients send in this header by mistake.
func isCompressed(encodings []string) bool {
	return slices.ContainsFunc(encodings, func(encoding string) bool {
		return !slices.Contains([]fields.Name{"", "identity", "utf8"}, fields.Loose(encoding))
	})
}
