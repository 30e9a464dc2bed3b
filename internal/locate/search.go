package locate

// This file finds the valid tokens in a request, whatever its path. It runs for every page of a site.

import (
	"cmp"
	"slices"

	"oncegate/internal/result"
	"oncegate/internal/signing"
)

// These limits are for each policy, so that one request cannot ask for thousands of signature checks.
const (
	mostCandidates = 64
	mostRepaired   = 3
)

var errTooManyCandidates = result.Refusal{
	Result: result.TooLarge,
	Detail: "The request has too many parts that could each be a token.",
}

// validToken is text in a request that has a valid signature under a policy.
type validToken struct {
	policy   *Rules
	text, id string
	damage   int // the characters that a repair took away
}

// unchecked is the id of a text that counts as valid because its issuer has given no key to check it with.
const unchecked = ""

// search is the state of a search through one request.
type search struct {
	*request
	known string // the text that has been found already, and is not checked again
	valid []validToken

	policy *Rules   // whose turn it is
	tried  []string // under that policy
}

// search looks for every policy's tokens. With an error it returns the policy that gave up.
func (site *Site) search(r *request, known string) (valid []validToken, gaveUp *Rules, err error) {
	s := &search{request: r, known: known}
	for _, p := range site.mayFind(r, known) {
		if !p.isFoundAnywhere() {
			continue
		}
		s.begin(p)
		for _, source := range r.sourcesOf(p) {
			err = source.search(s)
			if err != nil {
				return nil, p, err
			}
		}
	}
	return s.valid, nil, nil
}

func (s *search) begin(p *Rules) {
	s.policy = p
	s.tried = s.tried[:0]
}

// resembles is a quick test that a text could be one of the policy's tokens.
func (s *search) resembles(text string) bool { return signing.Resembles(s.policy.Format, text) }

// offer checks those of the texts that resemble a token.
func (s *search) offer(texts ...string) error {
	for _, text := range texts {
		if !s.resembles(text) {
			continue
		}
		err := s.check(text)
		if err != nil {
			return err
		}
	}
	return nil
}

// check notes a text whose signature is valid.
func (s *search) check(text string) error {
	if text == s.known || slices.Contains(s.tried, text) {
		return nil
	}
	s.tried = append(s.tried, text)
	if len(s.tried) > mostCandidates {
		return errTooManyCandidates
	}
	mayRepair := len(s.tried) <= mostRepaired
	token, valid := signing.Recognise(s.policy.Format, text, s.Request, mayRepair)
	if valid {
		damage := len(text) - len(cmp.Or(token.Text, text))
		s.valid = append(s.valid, validToken{policy: s.policy, text: text, id: token.ID, damage: damage})
	}
	return nil
}
