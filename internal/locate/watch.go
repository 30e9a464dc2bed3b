package locate

import (
	"oncegate/internal/client"
	"oncegate/internal/fields"
	"oncegate/internal/signing"
)

// Watch looks for a second token in a body that goes on to the application while it is still arriving.
type Watch struct {
	site    *Site
	request *request
	policy  *Rules
	token   string

	reader       *fields.Reader
	size, checks int // so far
}

// bytesPerCheck lets a long body have more candidates than a request may. curl sends
// a file as a form, and in random bytes a name as short as t turns up every 100 kB or so.
const bytesPerCheck = 16 << 10

// Watch is for a request that has passed with that token. It is nil if no view would look for a token in its body.
func (site *Site) Watch(from client.Request, p *Rules, token string) (*Watch, error) {
	names := p.names()
	if len(names) == 0 {
		return nil, nil
	}
	reader, err := fields.NewReader(from.Header, names)
	if err != nil {
		return nil, err
	}
	// Every connection may have a watch, so it gets little room: enough for a copy of its own token, and a captcha's.
	reader.MaxKept = 4<<10 + 4*len(token)
	from.Body = nil // The watch lasts as long as the upload, and must not keep its start in memory.
	return &Watch{site: site, request: &request{Request: from}, policy: p, token: token, reader: reader}, nil
}

// Add takes the body from its first byte on. It says how many of the latest bytes must not go on yet.
// After an error, none may that has not gone already.
func (w *Watch) Add(data []byte, isLast bool) (unsettled int, err error) {
	w.size += len(data)
	err = w.reader.Add(data)
	if err == nil && isLast {
		err = w.reader.End()
	}
	if err == nil {
		err = w.check(w.reader.Take())
	}
	if err != nil || isLast {
		return 0, err
	}
	return w.reader.Unsettled(), nil
}

func (w *Watch) check(found []fields.Field) error {
	if w.policy.IsOpaque {
		return w.request.requireSameValue(w.policy, w.token, w.policy.candidatesAmong(found))
	}
	var texts []string
	for _, field := range found {
		if len(field.Value) >= signing.MinToken {
			texts = append(texts, field.Value)
		}
	}
	w.checks += len(texts)
	if w.checks > mostCandidates+w.size/bytesPerCheck {
		return errTooManyCandidates
	}
	others, err := w.site.validAmong(w.request, texts, w.token)
	if err != nil {
		return err
	}
	return w.request.requireOneToken(w.policy, w.token, others)
}
